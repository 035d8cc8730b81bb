"""A model: a space and a weight set, compiled against a study on demand."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ednm_dsl._inference.pseudo_values import pseudo_values
from ednm_dsl._input.columns import column
from ednm_dsl._input.outcome import OutcomeLike, outcome_name
from ednm_dsl._input.study import Study
from ednm_dsl._input.target import Target
from ednm_dsl._language.frontier import Frontier
from ednm_dsl._language.match import Match
from ednm_dsl._language.program import Program
from ednm_dsl._language.weights import Weights
from ednm_dsl._learning.recommended import BLIND_LAM, blind_space, can_tune
from ednm_dsl._learning.tune import tuned
from ednm_dsl._learning.tune_splines import LAM, covering
from ednm_dsl._planning.binding import bind, needs_of, population_for
from ednm_dsl._planning.given import adopted, signed_weights
from ednm_dsl._planning.tasks import tasks_for
from ednm_dsl._reporting.summary import FEWEST_EFFECTIVE, base_only_in_ties
from ednm_dsl._results.balance import BALANCED
from ednm_dsl._results.result import History, Result
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.compilers.search.progress import waiting
from ednm_dsl.compilers.symbolic.derivation import Derivation, Penalty, derive, error_steps, for_weights
from ednm_dsl.compilers.symbolic.duality import Step
from ednm_dsl.compilers.symbolic.expressions import SharedTransport
from ednm_dsl.compilers.symbolic.statement import Statement
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space, ball_of
from ednm_dsl.spaces.support.arguments import Choice, Unchecked, typechecked
from ednm_dsl.spaces.support.arrays import Real, Whole, positive
from ednm_dsl.spaces.support.deadline import ending_in
from ednm_dsl.spaces.support.errors import InfeasibleError, ModelError, SolverError, warn
from ednm_dsl.spaces.support.heard import listening
from ednm_dsl.spaces.support.hints import Column, Frame, PerRow
from ednm_dsl.spaces.support.printing import ATOM, TIMES, call, operand
from ednm_dsl.spaces.support.silence import silenced

#: Choosing whom to drop may take this share of a time limit.
_DROPPING_SHARE = 0.6
#: The solve gets at least this share, however long that took.
_LEAST_LEFT = 0.05


@dataclass(frozen=True)
class Model:
    """A matching method: choose the allowed weights that have the least worst-case bias over a space.

    Write one as `space @ weights`, or take `Model.recommended`. It estimates the effect on the treated (ATT) unless
    `targeting` says otherwise. A model is immutable, so its methods return new ones. It prints as the expression that
    builds it.

    Attributes
    ----------
    space : Space
        The assumption about the outcome function.
    weights : Weights
        The weights that are allowed.
    lam : float
        The size of the penalty on uneven weights. It is 0 until `regularized` or `tune` sets it.
    tuned_on : str or None
        The name of the outcome that shaped this model, if one did. The match's summary says so too. No interval
        accounts for that choice.
    penalty : str
        The kind of penalty, `"squares"` or `"entropy"`.

    Examples
    --------
    >>> from ednm_dsl import Space, Weights
    >>> model = Space.linear() @ Weights.probability()
    >>> model.regularized(0.1).targeting("ATE")
    (Space.linear() @ Weights.probability()).regularized(0.1).targeting('ATE')
    """

    space: Space
    weights: Weights
    lam: float = 0.0
    tuned_on: str | None = None
    penalty: Literal["squares", "entropy"] = field(default="squares", kw_only=True)
    _target: Target = field(default=Target(), kw_only=True)
    #: Whose outcomes `tune` looked at.
    _tuned_arms: str = field(default="the controls'", kw_only=True)

    @typechecked
    def targeting(
        self, target: Unchecked[Literal["ATT", "ATC", "ATE", "ATO"] | PerRow | Frame], weights: Column | None = None
    ) -> Model:
        """Choose the estimand: the population whose average effect is wanted.

        Each arm is weighted towards that target population on its own, unless it already holds all of it. The effect is
        always treated minus control. With three or more arms, `"ATT"` means the arm that the study names as `treated`,
        `"ATC"` its `reference`, and `"ATO"` has the generalised overlap weights of Li and Li (2019).

        Parameters
        ----------
        target : str, array-like or DataFrame
            One of these:

            - `"ATT"`, `"ATC"` or `"ATE"`, for the treated, the controls or all units. Lower case works too.
            - `"ATO"`, for the overlap population. Each unit counts by e(1 − e), where e is its propensity score from an
              unweighted logistic regression.
            - One flag or non-negative number a row, for a subgroup or any other weighting of the study. A Series is
              aligned by label. The estimand is then called `"custom"`.
            - A frame of another population. It needs the covariates and any other column that the model names, but no
              outcome. The estimand is then called `"external"`.
        weights : str or array-like, optional
            For another population only, the weights of its rows: a column's name, or one number a row.

        Returns
        -------
        Model
            The same model for that estimand.

        Notes
        -----
        The ATC is the ATT with the labels swapped. Where both arms are weighted, swapping the labels only turns the
        sign. Default scales then come from the whole study, and the worst-case biases of the arms add up.

        If the covariates determine a subgroup, as they do `age < 25`, then a 25-year-old may stand in for a
        24-year-old. If they do not, as when the subgroup is women and sex is no covariate, then only women serve it:
        the target multiplies the base weights (see `Study`). The covariates count as determining a target if a small
        tree or a plane reproduces it exactly, or a regression explains 99% of its variance out of fold. A subgroup of
        one arm, such as the treated women, cannot narrow the other arm, and gets a warning.

        A warning also names each column in which the target lies outside an arm's range, either in its mean, or with
        over 5% of its weight and more than chance would give. For another population, one row that lies an SD beyond
        the whole study is enough. For the ATT, only a column that is constant among the controls is warned of.

        Examples
        --------
        >>> from ednm_dsl import Kernel, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> model = (Space.kernel(Kernel.gaussian()) @ Weights.probability()).regularized(0.1)
        >>> for target in ("ATT", "ATE", study.X["age"] < 25):
        ...     match = model.targeting(target).solve(study)
        ...     print(match.estimand, round(match.estimate("re78").value, -1))
        ATT 1950.0
        ATE 1570.0
        custom 540.0
        """
        return replace(self, _target=Target.of(target, weights))

    @typechecked
    def regularized(self, lam: Real, penalty: Choice[Literal["squares", "entropy"]] = "squares") -> Model:
        """Add a penalty on uneven weights, which trades some bias for less variance.

        The model then minimises error² + lam·‖W‖², where error is the worst-case bias and W has the weights. With base
        weights b, such as sampling weights, the penalty is lam·ΣW²/b, with b scaled to a mean of 1.

        Parameters
        ----------
        lam : float
            The penalty, at least 0. It replaces any earlier one. The best value is the noise's variance divided by the
            squared norm of the outcome function. `tune` estimates it, and `frontier` shows the trade-off.
        penalty : {"squares", "entropy"}, default "squares"
            `"entropy"` puts the Kullback–Leibler divergence of W from the base weights in the place of ‖W‖². Every
            control then keeps some weight. `Space.constant() @ Weights.balanced(columns)` with this penalty is entropy
            balancing (Hainmueller 2012), whatever `lam` is. Near even weights, it acts as n0/2 times the squares.

        Returns
        -------
        Model
            The same model with that penalty.

        Raises
        ------
        ModelError
            If the entropy is asked of weights that may be negative.

        Examples
        --------
        A larger penalty gives a larger effective sample size:

        >>> from ednm_dsl import Kernel, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> model = Space.kernel(Kernel.gaussian()) @ Weights.probability()
        >>> [round(model.regularized(lam).solve(study).ess) for lam in (0.01, 1, 100)]
        [111, 220, 259]
        """
        if penalty not in ("squares", "entropy"):
            raise ModelError(f'penalty must be "squares" or "entropy", not {penalty!r}.')
        if penalty == "entropy" and self.weights._shape.is_signed:
            raise ModelError(
                'Negative weights have no entropy. Use Weights.probability(), or leave out penalty="entropy".'
            )
        return replace(self, lam=positive(lam, "lam", or_zero=True), penalty=penalty)

    @property
    def _penalty(self) -> Penalty:
        return Penalty(self.lam, self.penalty == "entropy" and self.lam > 0)

    @typechecked
    def tune(
        self,
        study: Study,
        outcome: OutcomeLike,
        *,
        seed: Whole = 0,
        relevance: bool = False,
        progress: bool | None = None,
    ) -> Model:
        """Choose the space's scales and bandwidths, and the penalty, by marginal likelihood.

        It reads the outcomes of the arms that are weighted: the controls' for the ATT, and both arms' for the ATE or
        where the study's `observed` leaves gaps.

        Parameters
        ----------
        study : Study
            The data.
        outcome : str, array-like or Outcome
            The outcome, as in `Match.estimate`.
        seed : int, default 0
            It draws the units to tune on, where not all are used.
        relevance : bool, default False
            Whether each kernel also gets a length scale for each covariate (ARD), on z-scores. None is set so that its
            covariate is ignored.
        progress : bool, optional
            Whether to show a progress bar. By default, one appears after two seconds in a terminal or a notebook.

        Returns
        -------
        Model
            The tuned model, whose `tuned_on` records that an outcome was read.

        Raises
        ------
        ModelError
            If the space cannot be tuned. Lipschitz spaces, `Space.variation`, operators and `F & G` cannot.

        Notes
        -----
        `Space.splines` is tuned on every row. Each column gets one scale for its slope, one for its steps and one for
        its bends, and no slope or bends get a scale of 0. For up to seven more rounds, tuning then adds the jumps,
        products and surfaces that explain the residuals well beyond chance. `lam` becomes 0.25, a quarter of what would
        give the least mean squared error, because bias costs an interval more than variance does.

        For other spaces, and for sums, an arm's outcomes are modelled as a constant plus a Gaussian process plus noise,
        on at most 1,000 units an arm. This gives the bandwidth, and `lam` as the ratio of noise to signal. Several
        bandwidths in one kernel are scaled together. In a sum of kernels, features or cells, each summand is a process
        of its own, and gets a multiplier. Under `within`, strata are independent and have their own constants.

        With more than one parameter to fit, the search is local, and another processor can end on slightly different
        figures. The model prints as the expression that builds it, so publish that.

        Examples
        --------
        >>> from ednm_dsl import Kernel, Space, Study, Weights, datasets
        >>> study = Study(datasets.fictitious(100), "treat", ["x1", "x2"])
        >>> tuned = (Space.kernel(Kernel.gaussian()) @ Weights.probability()).tune(study, "y")
        >>> tuned.tuned_on, tuned.lam > 0
        ('y', True)
        """
        units = population_for(self._target, study, needs_of(self.space))[1].units
        y = pseudo_values(study, outcome, units, None)
        space, lam = tuned(self.space, units, y, int(seed), relevance, progress)
        if self.penalty == "entropy":  # Near even weights it is n0/2 times as stiff as the squares.
            lam = float(f"{2 * lam / np.mean([units.pool(arm).sum() for arm in units.weighted]):.3g}")
        return replace(self, space=space, lam=lam)._having_read(outcome, units.weighted)

    def _having_read(self, outcome: OutcomeLike, arms: tuple[int, ...]) -> Model:
        if max(arms) > 1:
            whose = "the weighted arms'"
        elif len(arms) > 1:
            whose = "both arms'"
        elif arms[0]:
            whose = "the treated units'"
        else:
            whose = "the controls'"
        return replace(self, tuned_on=outcome_name(outcome) or "outcome", _tuned_arms=whose)

    @staticmethod
    @typechecked
    def recommended(
        study: Study,
        outcome: OutcomeLike | None = None,
        *,
        target: Unchecked[Literal["ATT", "ATC", "ATE", "ATO"] | PerRow | Frame] = "ATT",
        weights: Column | None = None,
        seed: Whole = 0,
        progress: bool | None = None,
    ) -> Model:
        """Choose a good model for this study. Solve it, and then estimate with `adjust="boosting"`.

        With an outcome, the model is `Space.splines`, tuned on every row of the arms that are weighted. It learns which
        covariates matter, where they bend or jump, and which of them interact, and it balances those features most
        closely. Every standardised mean difference is also kept below 0.1, unless that would leave an effective sample
        size under 10.

        Without an outcome, none is read, and the model is a Gaussian kernel on z-scores with a `lam` of 0.01.

        Parameters
        ----------
        study : Study
            The data.
        outcome : str, array-like or Outcome, optional
            The outcome, as in `Match.estimate`. Leave it out if the design must be fixed before any outcome is seen.
        target : str, array-like or DataFrame, default "ATT"
            The estimand, as in `targeting`. Pass it here, so that the outcomes of the right arms are read.
        weights : str or array-like, optional
            The weights of another population's rows, as in `targeting`.
        seed : int, default 0
            The seed for `tune`.
        progress : bool, optional
            Whether to show a progress bar. By default, one appears after two seconds in a terminal or a notebook.

        Returns
        -------
        Model
            An ordinary model, which prints as the expression that builds it.

        Notes
        -----
        The kernel is also used if an arm to be weighted has under 30 outcomes, or if they are all alike. In a large
        study, from about 10,000 rows for the ATE, a polynomial kernel of degree 2 takes the Gaussian's place, or one of
        degree 1 beyond about 30 columns.

        Examples
        --------
        >>> from ednm_dsl import Model, Study, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> Model.recommended(study)
        (Space.kernel(Kernel.gaussian(), scale='zscore') @ Weights.probability()).regularized(0.01)
        """
        aim = target if isinstance(target, Target) else Target.of(target, weights)
        return Model._recommended(study, [] if outcome is None else [outcome], aim, int(seed), progress)

    @staticmethod
    def _recommended(study: Study, outcomes: list[Any], aim: Target, seed: int, progress: bool | None) -> Model:
        """For several outcomes, each feature is balanced as closely as the outcome that needs it most asks."""
        population = aim.bind(study)
        units = population.units
        spaces, names = [], []
        for outcome in outcomes:
            y = pseudo_values(study, outcome, units, None)
            if can_tune(units, y):
                spaces.append(tuned(Space.splines(), units, y, seed, False, progress)[0])
                names.append(outcome_name(outcome) or "outcome")
        if not spaces:
            return Model(blind_space(population), Weights.probability(), BLIND_LAM, _target=aim)
        model = Model(covering(spaces), Weights.probability(), LAM, _target=aim)
        with waiting("checking the balance", progress):
            return model._having_read(", ".join(names), units.weighted)._held_in_balance(study, units)

    def _held_in_balance(self, study: Study, units: Units) -> Model:
        """Tuning neglects weak predictors, which readers still want balanced. So demand it, where the arms allow."""
        rule = Weights.balanced(list(dict.fromkeys(units.sources)), BALANCED)
        try:
            with silenced():  # The user's own solve will warn.
                evenest = replace(self, space=Space.constant(), weights=rule, lam=1.0).solve(study, progress=False)
        except (InfeasibleError, SolverError):
            return self
        is_spread = all(evenest.arms[units.key(arm)].ess >= FEWEST_EFFECTIVE for arm in units.weighted)
        return replace(self, weights=rule) if is_spread else self

    @typechecked
    def frontier(
        self,
        study: Study,
        outcome: OutcomeLike | None = None,
        *,
        solver: str = "auto",
        unmatched: Choice[Literal["raise", "drop", "fewer"]] = "raise",
        time_limit: Real | None = None,
        tolerance: Real = 1e-6,
        seed: Whole = 0,
        progress: bool | None = None,
        work: Real = 1,
        **options: Any,
    ) -> Frontier:
        """Solve the model for a range of penalties, to show how the worst-case bias trades against variance.

        Parameters
        ----------
        study : Study
            The data.
        outcome : str, array-like or Outcome, optional
            The outcome, as in `Match.estimate`. With one, the table also has estimates, and `Frontier.best` knows the
            noise's variance. It does not change the weights at any penalty.
        solver : str, default "auto"
            The solver, as in `Program.solve`.
        unmatched : {"raise", "drop", "fewer"}, default "raise"
            What to do about units that cannot be matched, as in `compile`. That is settled once for all penalties.
        time_limit : float, optional
            The seconds allowed for each solve. Choosing the units to drop may take up to 60% of that beforehand, or two
            seconds if that is more.
        tolerance : float, default 1e-6
            The largest `Match.gap` that counts as `"optimal"`.
        seed : int, default 0
            It drives the search for integer weights, and decides between equally good ones.
        progress : bool, optional
            Whether to show a progress bar. By default, one appears after two seconds in a terminal or a notebook.
        work : float, default 1
            A multiplier for the fixed amount of work that an integer program does without a time limit.
        **options
            A named solver's own options, as in `Program.solve`.

        Returns
        -------
        Frontier
            The results for up to 15 values of `lam`. The model's own `lam` is ignored.

        Notes
        -----
        A subset of a fixed size has no frontier, because every `lam` gives the same weights.

        Examples
        --------
        >>> from ednm_dsl import Kernel, Space, Study, Weights, datasets
        >>> study = Study(datasets.fictitious(100), "treat", ["x1", "x2"])
        >>> table = (Space.kernel(Kernel.gaussian()) @ Weights.probability()).frontier(study).table
        >>> print(table[["lam", "error", "ess"]].tail(4).round(2).to_string(index=False))
          lam  error   ess
         1.12   0.08 44.47
         3.53   0.12 55.23
        11.20   0.17 62.59
        35.30   0.20 65.31
        """
        options.update(
            solver=solver, time_limit=time_limit, tolerance=tolerance, seed=seed, progress=progress, work=work
        )
        return Frontier(self, study, outcome, unmatched, options)

    def derive(self) -> Derivation:
        """Derive the worst-case bias and the program that minimises it, step by step. This needs no data.

        Returns
        -------
        Derivation
            The steps, each with its reason. `Program.derivation` also has those that depend on a study.

        Examples
        --------
        >>> from ednm_dsl import Kernel, Space, Weights
        >>> derivation = (Space.kernel(Kernel.gaussian()) @ Weights.probability()).derive()
        >>> [step.rule for step in derivation.steps]
        ['definition', 'symmetry', 'dual norm', 'Gram form', 'square']
        """
        statement = Statement.of(ball_of(self.space))
        target = self._target
        steps, shape = for_weights(statement, None, error_steps(statement), self.weights._shape)
        whole = (
            shape.whole_supplies
            and target.name in ("ATT", "ATC", "ATE")
            and not steps[-1].expression.has(SharedTransport)
        )
        weighted = {arm: "treated" if arm else "controls" for arm in target.weighted}
        return derive(statement, steps, shape, self._penalty, whole, weighted, target.description)

    @typechecked
    def compile(self, study: Study, *, unmatched: Choice[Literal["raise", "drop", "fewer"]] = "raise") -> Program:
        """Build the optimisation program for a study, to read, export, extend or solve.

        Parameters
        ----------
        study : Study
            The data.
        unmatched : {"raise", "drop", "fewer"}, default "raise"
            What to do about units of the target, such as treated units, that cannot be matched. Both remedies are
            settled before the program is built, and `n1` then counts the units that remain.

            - `"raise"` refuses, and names the units and the rule that binds.
            - `"drop"` leaves as few as possible out of the target, which changes the estimand. A unit gets all its k
              controls or none. With `Weights.balanced`, it also drops the fewest that make the balance possible, which
              is cardinality matching. With integer weights or a linear custom rule, it also drops those that must go
              for any allowed weights to exist, as when a fixed size does not divide among the strata.
            - `"fewer"` allows a variable ratio. Under `Weights.subset(k * n1)` or `neighbours=k`, a unit that cannot
              have k controls shares its weight among fewer. It keeps the most treated units, and then the most
              controls.

        Returns
        -------
        Program
            The program.

        Raises
        ------
        InfeasibleError
            If units cannot be matched under `"raise"`, or dropping finds no units that can. The message says whether
            that is proven, or whether the search failed and some part of the target may still be served.
        ModelError
            If the model does not fit the study.

        Notes
        -----
        Among equally few units to drop, one-to-one matching with no balance to meet drops those that leave the least
        distance. Otherwise that choice is a rule of thumb.

        All k controls or none, several restrictions at once, and cardinality matching are integer programs. If a large
        one ends without a proof, a warning says how many more units might have been kept. `Match.status` concerns only
        the weights for those that were. After cardinality matching among over 1,000 controls, the pairs are the best
        for the controls that it chose, and a time limit searches for better controls.

        Up to 700 units, an integer program checks that integer weights and linear custom rules can serve those kept. In
        a larger study, the check is mostly whether the size divides among the strata, and among the groups that a
        caliper separates. If the quick rules keep nobody, or keep units that no allowed weights can serve, a slower
        search tries each number of units in turn, from the top. In a large study it tries only a few.

        Under `"fewer"` with a subset, the pairs of the units that have fewer are fixed first, without regard to a
        balance or custom constraint. `"optimal"` then means optimal given those pairs.

        Where both arms are weighted, a unit that either arm cannot serve is dropped from the target of both, and may
        still serve as a match. There, and from an uneven target, units go by a rule of thumb, and fewer might do. An
        arm that is too small for the weight set is refused: the target is not cut down to fit it.

        Examples
        --------
        >>> from ednm_dsl import Kernel, Space, Study, Weights, datasets, n1
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> (Space.kernel(Kernel.gaussian()) @ Weights.subset(n1)).compile(study).kind
        'MIQP'
        """
        if unmatched not in ("raise", "drop", "fewer"):
            raise ModelError(f'unmatched must be "raise", "drop" or "fewer", not {unmatched!r}.')
        with listening() as heard:
            binding = bind(self.space, self._target, study, self.weights._needs)
            steps, shape = for_weights(binding.statement, binding.values, binding.steps, self.weights._shape)
            binding = replace(binding, steps=steps)
            losses, tasks = tasks_for(binding, self.weights, shape, self._penalty, unmatched)
        if unmatched == "fewer":
            reason = "A unit that cannot have k controls has fewer. In a subset, their pairs are settled beforehand."
            steps = [*steps, Step("fewer", binding.error, reason)]
        whole = all(task.instance.whole_supplies for task in tasks)
        has_base = any(task.instance.base is not None for task in tasks)
        stated = binding.population
        weighted = {task.arm.code: task.arm.view.nouns.pool for task in tasks}
        derivation = derive(
            binding.statement, steps, shape, self._penalty, whole, weighted, stated.description, has_base
        )
        if caution := base_only_in_ties(tasks):
            warn(caution)
        history = History(tuple(heard), tuple((len(units), reason) for units, reason in losses.causes))
        return Program(self, binding, losses.left_out, tasks, derivation, unmatched, history)

    @typechecked
    def solve(
        self,
        study: Study,
        solver: str = "auto",
        *,
        unmatched: Choice[Literal["raise", "drop", "fewer"]] = "raise",
        time_limit: Real | None = None,
        tolerance: Real = 1e-6,
        seed: Whole = 0,
        progress: bool | None = None,
        work: Real = 1,
        **options: Any,
    ) -> Match:
        """Find the weights for a study. This is `compile` and then `Program.solve`, which give the details.

        It reads no outcome, unless the model names that column.

        Parameters
        ----------
        study : Study
            The data.
        solver : str, default "auto"
            `"auto"` picks a method from the program's form. The name of any CVXPY solver forces that solver.
        unmatched : {"raise", "drop", "fewer"}, default "raise"
            What to do about units that cannot be matched: refuse, drop as few as possible, or let them have fewer
            controls than the rest.
        time_limit : float, optional
            The seconds after which to return the best valid weights so far. Choosing the units to drop counts against
            it, and may take up to 60% of it, or two seconds if that is more. `Program.solve` has the details.
        tolerance : float, default 1e-6
            The largest `Match.gap` that counts as `"optimal"`.
        seed : int, default 0
            It drives the search for integer weights, and decides between equally good ones.
        progress : bool, optional
            Whether to show a progress bar. By default, one appears after two seconds in a terminal or a notebook.
        work : float, default 1
            A multiplier for the fixed amount of work that an integer program does without a time limit.
        **options
            A named solver's own options. `"auto"` takes none.

        Returns
        -------
        Match
            The weights, with their balance and what is proven about them.

        Raises
        ------
        InfeasibleError
            If no allowed weights have a finite worst-case bias.
        SolverError
            If no valid weights were found, although some may exist.
        ModelError
            If the model does not fit the study, or an option is invalid.

        Examples
        --------
        >>> from ednm_dsl import Kernel, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> model = (Space.kernel(Kernel.gaussian()) @ Weights.probability()).regularized(0.1)
        >>> match = model.solve(study)
        >>> match.status, round(match.error, 3), round(match.ess)
        ('optimal', 0.016, 166)
        """
        start = time.monotonic()
        program = self._compile_within(study, unmatched, time_limit)
        if time_limit is not None and 0 < time_limit < math.inf:
            spent = time.monotonic() - start
            time_limit = max(float(time_limit) - spent, _LEAST_LEFT * float(time_limit))
        return program.solve(
            solver, time_limit=time_limit, tolerance=tolerance, seed=seed, progress=progress, work=work, **options
        )

    def _compile_within(
        self, study: Study, unmatched: Choice[Literal["raise", "drop", "fewer"]], time_limit: Real | None
    ) -> Program:
        """`compile`, in its share of a time limit. An invalid limit is left for `Program.solve` to refuse."""
        if time_limit is None or not 0 < time_limit < math.inf:
            return self.compile(study, unmatched=unmatched)
        with ending_in(_DROPPING_SHARE * float(time_limit)):
            return self.compile(study, unmatched=unmatched)

    @typechecked
    def error(self, study: Study, w: PerRow) -> float:
        """Compute the worst-case bias of any weights, such as those from another tool.

        Parameters
        ----------
        study : Study
            The data.
        w : array-like
            One weight a row. If only one arm is weighted, one for each of its units will do. A Series is aligned by
            label. Each arm is scaled to sum to 1.

        Returns
        -------
        float
            The worst-case bias per unit of norm, as in `Match.error`. It is infinite if nothing bounds the bias.

        Notes
        -----
        If the other arm holds the target and `w` gives it any weight, those weights are taken as the target. Under a
        custom target or sampling weights, they only say which units are kept.

        This call drops nothing by itself. To score weights for both arms after units were dropped, target the units
        that were kept. It also knows nothing of `unmatched="fewer"`: for such weights it can give less than
        `Match.error` under a subset, and infinity under `neighbours`.

        Examples
        --------
        Before matching, all controls have the same weight:

        >>> import numpy as np
        >>> from ednm_dsl import Space, Study, Weights, datasets, n1
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> model = Space.lipschitz() @ Weights.subset(n1)
        >>> round(model.error(study, np.ones(study.n0)), 3)
        0.634
        >>> round(model.error(study, model.solve(study).weights), 3)
        0.478
        """
        binding = bind(self.space, self._target, study, self.weights._needs)
        errors = []
        for arm, signed in signed_weights(binding, w, study):
            # A flow on admissible pairs cannot take a negative weight, as one in each stratum can.
            has_negative_weight = (signed[arm.view.in_pool] > 0).any()
            scored = arm if has_negative_weight else arm.merged()
            errors.append(evaluate(scored.error, scored.view, signed).error)
        return sum(errors)

    @typechecked
    def adopt(self, study: Study, weights: Column) -> Match:
        """Take weights from elsewhere as a match, so that every table, plot and estimate serves them.

        The model says which estimand the weights are for, and under which space their worst-case bias is worked out.
        They need not lie in its weight set.

        Parameters
        ----------
        study : Study
            The data.
        weights : str or array-like
            A column's name, or one weight a row. If only one arm is weighted, one for each of its units will do. A
            Series is aligned by label. Each arm is scaled to sum to 1, and weights may be negative. They must already
            include any sampling weights, which WeightIt keeps apart.

        Returns
        -------
        Match
            A match whose `status` is `"given"`, and whose `lower_bound` is 0. Its `error` is infinite if nothing in the
            space bounds the bias.

        Raises
        ------
        DataError
            If a weight is missing, a unit with a base weight of 0 has one, or the weights are for another estimand.

        Notes
        -----
        For the ATT, a treated unit with the weight 0 counts as dropped, and the others must have equal weights.
        Where both arms are weighted, the weights cannot say who was dropped. If some were, target the units that were
        kept, as in `model.targeting(kept).adopt(study, weights)`.

        Standard errors take the weights as given, as they do for our own. For estimated propensity scores, that is
        usually a little cautious.

        Examples
        --------
        Inverse probability weights from a logistic regression:

        >>> from sklearn.linear_model import LogisticRegression
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ"])
        >>> score = LogisticRegression().fit(study.X, study.T).predict_proba(study.X)[:, 1]
        >>> odds = (score / (1 - score))[~study.T]
        >>> match = (Space.variation() @ Weights.probability()).adopt(study, odds)
        >>> match.status, round(match.error, 2)
        ('given', 0.09)
        """
        given = column(study._frame, weights) if isinstance(weights, str) else weights
        with listening() as heard:
            binding = bind(self.space, self._target, study, self.weights._needs)
            left_out, tasks, solutions = adopted(binding, given, study, self._penalty)
        history = History(tuple(heard), ((int(left_out.sum()), "the given weights leave them out"),))
        result = Result(binding.population, left_out, tasks, solutions, 0.0, repr(self), self._tuning, is_given=True)
        return Match(self, binding.study, replace(result, history=history))

    @property
    def _columns(self) -> list[str]:
        """Those that it reads beside the covariates."""
        return (needs_of(self.space) | self.weights._needs).columns

    @property
    def _tuning(self) -> str | None:
        return self.tuned_on and f"{self._tuned_arms} outcome {self.tuned_on!r}"

    def __and__(self, other: object) -> Model:
        raise ModelError("@ binds before &. Write space @ (A & B) or (F & G) @ weights, with the brackets.")

    __rand__ = __and__

    def __radd__(self, other: object) -> Model:
        raise ModelError("@ binds before +. Write (F + G) @ weights, with the brackets.")

    def __repr__(self) -> str:
        text = f"{operand(self.space, TIMES)} @ {operand(self.weights, ATOM)}"
        has_target = self._target != Target()
        if self.lam or has_target:
            text = f"({text})"
        if self.lam:
            text = call(f"{text}.regularized", self.lam, penalty="entropy" if self.penalty == "entropy" else None)
        if has_target:
            text += f".targeting({self._target!r})"
        if self.tuned_on:
            text += f"  # tuned on {self._tuning}"
        return text


Weights._model = Model
