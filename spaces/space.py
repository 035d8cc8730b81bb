"""The base of every space, and the calls that build the built-in ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, TypeAlias

from ednm_dsl.spaces.balls import Ball, Formulas, exponent, feature_list
from ednm_dsl.spaces.data.costs import checked_directions
from ednm_dsl.spaces.parts.calipers import Caliper, by_column, checked_width
from ednm_dsl.spaces.parts.coarsenings import Coarsening, as_coarsening
from ednm_dsl.spaces.parts.kernels import Kernel, as_kernel
from ednm_dsl.spaces.parts.metrics import Metric, as_metric
from ednm_dsl.spaces.support.arguments import CheckedAs, Choice, typechecked
from ednm_dsl.spaces.support.arrays import Real, Whole, positive
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.hints import BallRule, FrameFunction, Matrix, PairwiseFunction

#: A factor of a product in `Space.splines`: a column's name, or a name, a kind and a threshold.
Factor: TypeAlias = str | tuple[str, Literal["above", "below", "excess", "shortfall"], Real]
#: Each is a scale, and then what interacts.
Interactions: TypeAlias = Annotated[Sequence[Sequence[Real | Factor]], CheckedAs(Sequence[Sequence[Any]])]


# The built-in spaces subclass Space, so each is imported inside the call that builds it.
class Space(ABC):
    """An assumption about the outcome function: a normed space of functions that is taken to hold it.

    For the ATT, the outcome function f₀(x) is the expected outcome without treatment, given the covariates x. If the
    covariates remove confounding, the bias of an estimate is at most ‖f₀‖ times `Match.error`, the worst-case bias over
    the space's unit ball. `space @ weights` is the `Model` that minimises it.

    Build a space with one of the static methods, and combine spaces with `on`, `within` and these operators:

    | Expression | Unit ball |
    |---|---|
    | `c * F` | The ball of `F`, `c` times as large |
    | `F + G`, or `sum(spaces)` | A function from each ball, added |
    | `F & G` | The functions that are in both balls |

    `@` binds more tightly than `+` and `&`, so write `(F + G) @ (A & B)`. For a new kind of space, subclass this class
    and define `unit_ball`.

    Notes
    -----
    Worst-case biases are in the units of their own space. Compare them between weights, and never between spaces.

    `Space.lipschitz(metric) & B * Space.bounded()` is one space with its distances capped at B, and serves at any size.
    Other intersections are CVXPY programs, whose lower bound is the solver's word. With a Lipschitz side, only the
    limits on pairs that get broken are stated, which suits up to a few thousand units. If one side is a nearly singular
    kernel, rounding can leave the worst-case bias too large, and the status `"feasible"`.

    Examples
    --------
    A strong linear trend plus a remainder that does not change fast gives nearly equal means, and then close pairs:

    >>> from ednm_dsl import Space
    >>> 10 * Space.linear() + Space.lipschitz()
    10 * Space.linear() + Space.lipschitz(Metric.mahalanobis())
    """

    # Makes NumPy scalars defer to __rmul__.
    __array_ufunc__ = None

    @abstractmethod
    def unit_ball(self) -> Ball:
        """The functions whose norm is at most 1. The compiler derives everything else from them.

        Returns
        -------
        Ball
            In a subclass, return `Ball.features(...)`, `Ball.operator(...)`, `Ball.custom(...)` or another space's
            `unit_ball()`.

        Examples
        --------
        >>> import numpy as np
        >>> from ednm_dsl import Ball, Space, Weights
        >>> class Moments(Space):
        ...     def unit_ball(self):
        ...         return Ball.features(lambda X: np.hstack([X, X**2]), p=1)
        >>> Moments() @ Weights.probability()
        Moments() @ Weights.probability()
        """

    @staticmethod
    @typechecked
    def lipschitz(
        metric: Metric
        | Choice[Literal["mahalanobis", "euclidean", "manhattan", "propensity"]]
        | PairwiseFunction = "mahalanobis",
        *,
        caliper: Real | Mapping[str, Real] | Caliper | None = None,
        neighbours: Whole = 1,
        increasing: str | Sequence[str] = (),
        decreasing: str | Sequence[str] = (),
    ) -> Space:
        """Functions that do not change fast. They give nearest-neighbour and optimal pair matching.

        The unit ball holds the functions that differ between two units by no more than their distance. The worst-case
        bias is then the mean distance within pairs (Kallus 2017, Theorem 2). With `Weights.probability()` this is
        matching with replacement, and with `Weights.subset(k * n1)` it is optimal k:1 matching.

        Parameters
        ----------
        metric : Metric, str or callable, default "mahalanobis"
            The distance between units. The strings `"mahalanobis"`, `"euclidean"`, `"manhattan"` and `"propensity"`
            name those methods of `Metric`. A function gets two 2-D arrays of encoded covariates, and returns the
            distance from each row of the first to each row of the second.
        caliper : float, dict or Caliper, optional
            Which pairs are allowed. A number is the largest distance in `metric`. A dict gives the largest difference
            in each column that it names. A `Caliper` can state other rules. Limits are inclusive.
        neighbours : int, default 1
            With k neighbours, no control takes more than 1/k of a treated unit, so under `Weights.probability()` each
            treated unit has its k nearest controls. Ties for the last place share what is left.
        increasing : list of str, optional
            Covariates in which the functions also rise (Armstrong and Kolesár 2021). The metric must then be Euclidean
            or Manhattan, with no caliper and one neighbour. Such a match has weights but no pairs.
        decreasing : list of str, optional
            The same for covariates in which they fall.

        Returns
        -------
        Space
            The space. Its matches have `Match.pairs`.

        Notes
        -----
        Under a caliper, the worst-case bias is the mean distance of the best allowed pairs, which still bounds the
        bias. For units that it leaves without a match, see `unmatched` in `Model.compile`. A caliper limits the pairs
        of its own space only, so one beside another Lipschitz space, or inside `&`, gives a warning.

        Where both arms are weighted, a unit stands for itself in its own arm, and `neighbours` applies only across the
        arms.

        Your own distance is checked. If the triangle inequality fails, pairs are at their shortest-path distance. Above
        1,000 units the check uses a sample, and if it misses a failure, the worst-case bias is an upper bound.

        Examples
        --------
        Optimal 1:1 matching on the Mahalanobis distance:

        >>> from ednm_dsl import Space, Study, Weights, datasets, n1
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.lipschitz() @ Weights.subset(n1)).solve(study)
        >>> match.status, round(match.error, 3)
        ('optimal', 0.478)
        """
        from ednm_dsl.spaces.lipschitz import Lipschitz, MonotoneLipschitz

        up, down = checked_directions(increasing, decreasing)
        if up or down:
            if not as_metric(metric)._goes_by_column:
                raise ModelError(
                    "Monotone columns need a metric that keeps the columns apart. "
                    "Use Metric.euclidean(scale) or Metric.manhattan(scale)."
                )
            if caliper is not None or neighbours != 1:
                raise ModelError(
                    "A monotone space has no pairs, so it takes no caliper or neighbours. "
                    "Use .within(...) for exact strata, and .regularized(lam) to spread the weights."
                )
            return MonotoneLipschitz(as_metric(metric), up, down)
        limit: Caliper | float | None
        if isinstance(caliper, Mapping):
            limit = by_column(caliper)
        elif caliper is None or isinstance(caliper, Caliper):
            limit = caliper
        else:
            limit = checked_width(caliper)
        return Lipschitz(as_metric(metric), limit, int(positive(neighbours, "neighbours")))

    @staticmethod
    @typechecked
    def differences(cost: PairwiseFunction) -> Space:
        """Functions whose differences have limits of your choice: f(x) − f(x′) ≤ cost(x, x′).

        Lipschitz, monotone and bounded functions are all of this form. The worst-case bias is the larger of two costs
        of transport between the arms, one for each direction of the bias.

        Parameters
        ----------
        cost : callable
            It gets two 2-D arrays of encoded covariates, and returns the cost from each row of the first to each row
            of the second. It need not be symmetric. Infinity sets no limit, and a negative cost says that f(x) lies
            below f(x′) by at least so much.

        Returns
        -------
        Space
            The space. Its matches have weights but no pairs.

        Notes
        -----
        A cost that is NaN, has the wrong shape or is negative around a cycle raises `ModelError` when it meets a study.

        A cost that obeys the triangle inequality serves at any size. Any other is replaced by that of the shortest
        path, which suits up to a few thousand units. Above 1,000 units, cycles and the inequality are checked among
        a sample, and on detours from it through every other unit. If that misses a failure, the worst-case bias and its
        lower bound are both too large.

        Examples
        --------
        Earnings in 1978 rise with those in 1975, by at most a dollar for each dollar:

        >>> import numpy as np
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["re75"])
        >>> def rise(left, right):
        ...     return np.maximum(left - right.T, 0)
        >>> round((Space.differences(rise) @ Weights.probability()).solve(study).error)
        24
        """
        from ednm_dsl.spaces.differences import LimitedDifferences

        return LimitedDifferences(cost)

    @staticmethod
    @typechecked
    def monotone(increasing: str | Sequence[str] = (), decreasing: str | Sequence[str] = ()) -> Space:
        """Monotone functions of some covariates, with a range of at most 1, such as a risk that rises with age.

        The worst-case bias is the largest difference in the share of any subgroup that holds, with each of its units,
        all that are further along. With one covariate, that is the Kolmogorov–Smirnov distance.

        Parameters
        ----------
        increasing : list of str, optional
            The covariates in which the functions rise.
        decreasing : list of str, optional
            Those in which they fall. They depend on no others.

        Returns
        -------
        Space
            The space. Its matches have weights but no pairs.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.monotone(["educ", "re75"]) @ Weights.probability()).regularized(0.1).solve(study)
        >>> match.status, round(match.error, 3)
        ('optimal', 0.057)
        """
        from ednm_dsl.spaces.monotone import Monotone

        up, down = checked_directions(increasing, decreasing)
        if not (up or down):
            raise ModelError('monotone() needs at least one column, as in Space.monotone(increasing=["age"]).')
        return Monotone(up, down)

    @staticmethod
    def bounded() -> Space:
        """Any function of the covariates with a range of at most 1. It is meant for `&`.

        `Space.lipschitz(metric) & B * Space.bounded()` says that the outcome does not change fast, and also varies by
        no more than B in all. A pair then counts for at most B, however far apart it is, so a treated unit with no
        close control does not swamp the rest.

        Returns
        -------
        Space
            The space.

        Notes
        -----
        Where all controls are further than B, they are all equally good. With unbounded weights, the nearest is taken.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets, n1
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = ((Space.lipschitz() & 0.5 * Space.bounded()) @ Weights.subset(n1)).solve(study)
        >>> round(match.error, 3), float(match.pairs["distance"].max())
        (0.267, 0.5)
        """
        from ednm_dsl.spaces.bounded import Bounded

        return Bounded()

    @staticmethod
    def constant() -> Space:
        """Only constant functions, for designs in which the constraints on the weights do all the work.

        The worst-case bias is always 0, and says nothing about the real bias. So the rule for ties decides alone: the
        weights are as even as is allowed. With `Weights.balanced`, they are the stable balancing weights of Zubizarreta
        (2015). Add `Weights.subset(at_least=1)` for the largest balanced sample. That is `"optimal"` only if no larger
        subset exists, and otherwise a warning gives the bound on its size.

        Returns
        -------
        Space
            The space.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.constant() @ Weights.balanced(["age", "educ"], 0.05)).solve(study)
        >>> round(match.ess)
        257
        """
        from ednm_dsl.spaces.constant import Constant

        return Constant()

    @staticmethod
    @typechecked
    def piecewise_constant(coarsening: Coarsening | FrameFunction | None = None) -> Space:
        """Functions that are constant on cells. They give coarsened exact matching (CEM).

        The unit ball holds the functions that are constant on each cell and at most 1 in size (Kallus 2017, Theorem 4).
        Under `Weights.probability()`, the weights are the usual CEM weights.

        Parameters
        ----------
        coarsening : Coarsening or callable, optional
            How to cut the covariates into cells. The default is `Coarsening.sturges()`. A function gets the frame of
            encoded covariates, and returns one label a row.

        Returns
        -------
        Space
            The space.

        Notes
        -----
        With many covariates, most cells have no control. Solve with `unmatched="drop"` to leave out the treated units
        in those cells, as MatchIt does.

        Examples
        --------
        >>> from ednm_dsl import Coarsening, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> model = Space.piecewise_constant(Coarsening.bins(3)) @ Weights.probability()
        >>> len(model.solve(study, unmatched="drop").dropped)
        6
        """
        from ednm_dsl.spaces.piecewise_constant import PiecewiseConstant

        return PiecewiseConstant(as_coarsening(coarsening))

    @staticmethod
    def linear(V: Matrix | None = None) -> Space:
        """Linear functions. They give weights that balance the covariates' means.

        The worst-case bias is √(dᵀVd), where d is the difference in means (Kallus 2017, Theorem 5). The intercept is
        free. The means can often be made equal, and a worst-case bias of 0 then says nothing about curvature.

        Parameters
        ----------
        V : array-like, optional
            A symmetric positive semidefinite matrix, with a row and a column for each column of `Study.X`. The default
            is the inverse covariance of the arm that is weighted, which is the controls for the ATT, or of the whole
            study if both arms are.

        Returns
        -------
        Space
            The space.

        Raises
        ------
        ModelError
            If `V` is not square, symmetric and positive semidefinite.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.linear() @ Weights.probability()).solve(study)
        >>> print(match.balance()["smd_after"].abs().max() < 1e-6)
        True
        """
        from ednm_dsl.spaces.linear import Linear, checked_matrix

        return Linear(None if V is None else checked_matrix(V))

    @staticmethod
    @typechecked
    def kernel(
        kernel: Kernel | PairwiseFunction,
        *,
        scale: Choice[Literal["whiten", "standardize", "zscore"]] | None = "whiten",
        relevance: Mapping[str, Real] | None = None,
    ) -> Space:
        """Smooth functions, from a reproducing kernel Hilbert space. They give balance on the whole distribution.

        The worst-case bias is the maximum mean discrepancy between the arms (Kallus 2017, Theorem 6). Add
        `Model.regularized` or `Model.tune`, or else a few controls get all the weight.

        Parameters
        ----------
        kernel : Kernel or callable
            The kernel. A function gets two 2-D arrays of scaled covariates, and returns its value for each row of the
            first with each row of the second.
        scale : {"whiten", "standardize", "zscore", None}, default "whiten"
            How the covariates are scaled first.

            - `"whiten"` gives the controls a mean of 0 and an identity covariance (ddof 1).
            - `"standardize"` takes z-scores by the controls, and leaves 0/1 columns alone.
            - `"zscore"` takes z-scores of every column by the whole study.
            - `None` uses the covariates as given.

            For other estimands than the ATT, the weighted arm takes the controls' place, or the whole study does if
            both arms are weighted.
        relevance : dict, optional
            A multiplier for each covariate that it names, applied after scaling. These are inverse length scales, as in
            automatic relevance determination (ARD). They go with any `scale` but `"whiten"`.

        Returns
        -------
        Space
            The space.

        Notes
        -----
        A smooth kernel on one to three covariates has a Gram matrix that is singular to rounding. Many weights are then
        within the tolerance of optimal, and solvers can differ. Any `lam` above 0 makes the answer unique.

        With integer weights, such as a subset, the program is NP-hard. Beyond a few dozen controls, expect good weights
        and a lower bound, with the status `"feasible"`.

        Examples
        --------
        >>> from ednm_dsl import Kernel, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> space = Space.kernel(Kernel.gaussian(), scale="zscore", relevance={"re75": 2})
        >>> match = (space @ Weights.probability()).regularized(0.1).solve(study)
        >>> match.status, round(match.ess)
        ('optimal', 172)
        """
        from ednm_dsl.spaces.rkhs import Rkhs

        factors = tuple(
            (name, positive(factor, "Each relevance", or_zero=True)) for name, factor in (relevance or {}).items()
        )
        return Rkhs(as_kernel(kernel), scale, factors or None)

    @staticmethod
    @typechecked
    def splines(
        slopes: Real | Mapping[str, Real] = 1.0,
        *,
        steps: Real | Mapping[str, Real] = 0.25,
        bends: Real | Mapping[str, Real] = 0.25,
        products: Interactions = (),
        surfaces: Interactions = (),
        knots: Whole | None = None,
    ) -> Space:
        """Additive splines in the covariates, plus chosen interactions.

        Each covariate has a slope, steps and bends, and each of these has a scale: the SD that you expect of that part
        of the outcome, over the SD of the noise. `Model.tune` finds the scales and the interactions from an outcome,
        and this is the space that `Model.recommended` uses when it is given one.

        Parameters
        ----------
        slopes : float or dict, default 1
            The scale of each column's linear part. A dict gives scales by name, and the columns that it leaves out get
            0.
        steps : float or dict, default 0.25
            Likewise, the scale of each column's rises from knot to knot.
        bends : float or dict, default 0.25
            Likewise, the scale of each column's changes of slope at the knots.
        products : list of tuples, optional
            Each is a scale and then the factors to multiply. A factor is a column's name, for its z-score, or a tuple
            `(name, kind, t)`. The kinds `"above"` and `"below"` are 1 where x > t and where x ≤ t. The kinds `"excess"`
            and `"shortfall"` are max(x − t, 0) and max(t − x, 0).
        surfaces : list of tuples, optional
            Each is a scale and the names of two columns, which may then interact in any way.
        knots : int, optional
            How many of each column's quantiles are knots. The default is 3.5 times the fourth root of the number of
            rows, and at most 600 over all columns. A column with two values has only a slope.

        Returns
        -------
        Space
            The space. Its intervals allow for the bias that may remain: see `Estimate`.

        Examples
        --------
        Age has a slope of its own among those who earned nothing in 1975:

        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> space = Space.splines(products=[(0.5, "age", ("re75", "below", 0))])
        >>> match = (space @ Weights.probability()).regularized(0.25).solve(study)
        >>> match.status, round(match.ess)
        ('optimal', 173)
        """
        from ednm_dsl.spaces.splines import Splines, checked_product, checked_scales, checked_surface

        return Splines(
            checked_scales(slopes, "slopes"),
            checked_scales(steps, "steps"),
            checked_scales(bends, "bends"),
            tuple(map(checked_product, products)),
            tuple(map(checked_surface, surfaces)),
            None if knots is None else int(positive(knots, "knots")),
        )

    @staticmethod
    @typechecked
    def variation(depth: Whole = 1, knots: Whole | None = None) -> Space:
        """Sums of steps. They give weights that balance the share of every subgroup that thresholds can cut.

        The unit ball holds the sums of indicators of subgroups, with coefficients whose sizes add up to at most 1. The
        worst-case bias is the largest difference in any subgroup's share. At depth 1, that is the largest
        Kolmogorov–Smirnov distance of any covariate. No covariate's units matter.

        Parameters
        ----------
        depth : int, default 1
            How many columns may define a subgroup, 1 or 2. Each is cut at a threshold, and either side may be taken.
        knots : int, optional
            With k knots, a column that has over k + 1 values is cut only at the study's quantiles j/(k + 1). By
            default every value is a threshold at depth 1, and there are 31 knots at depth 2.

        Returns
        -------
        Space
            The space. The summary of its matches names the worst subgroup.

        Notes
        -----
        Only the worst subgroup counts. If one cannot be balanced, the others may be left as unbalanced as it is. Add a
        kernel to the space, or `Weights.balanced` to the weights, to keep the means close too.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.variation() @ Weights.probability()).regularized(0.1).solve(study)
        >>> print(round(match.error, 4), round(match.balance()["ks_after"].max(), 4))
        0.0189 0.0189
        """
        from ednm_dsl.spaces.variation import Variation

        if depth not in (1, 2):
            raise ModelError(f"depth must be 1 or 2, not {depth}.")
        return Variation(int(depth), None if knots is None else int(positive(knots, "knots")))

    @staticmethod
    @typechecked
    def features(phi: FrameFunction | Formulas, p: Real = 2) -> Space:
        """Functions that are linear in features of your choice. They give weights that balance those features.

        The unit ball holds the functions `phi(X) @ β` with ‖β‖ₚ ≤ 1. The worst-case bias is the q-norm of the
        difference in the features' means, where 1/p + 1/q = 1. The features are not scaled, so their units matter.

        Parameters
        ----------
        phi : callable or list of SymPy expressions
            A function that returns a matrix with one row a unit, or formulas in the columns' names. The function gets a
            float frame `X` of the encoded covariates, in the input's row order and with a default index. The matrix may
            be dense or sparse, or a SciPy `LinearOperator` with both `matvec` and `rmatvec`.
        p : float, default 2
            The norm on the coefficients, from 1 to `math.inf`. With 1, the largest difference in means is minimised.
            There may then be millions of features, since only those near that largest difference are written out. That
            is quickest if similar features stand next to each other.

        Returns
        -------
        Space
            The space.

        Examples
        --------
        >>> import sympy
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> age, educ = sympy.symbols("age educ")
        >>> match = (Space.features([age, educ, age * educ]) @ Weights.probability()).solve(study)
        >>> round(match.error, 4)
        0.0
        """
        from ednm_dsl.spaces.stated import Stated

        return Stated("features", (phi if callable(phi) else feature_list(phi), exponent(p)))

    @staticmethod
    @typechecked
    def operator(A: FrameFunction, p: Real) -> Space:
        """Functions that a linear operator keeps small, such as those of bounded total variation.

        The unit ball holds the functions with ‖`A(X) @ f`‖ₚ ≤ 1, where `f` has the function's values at the units.

        Parameters
        ----------
        A : callable
            A function that returns a dense or sparse matrix with one column a unit. It gets a float frame `X` of the
            encoded covariates, in the input's row order and with a default index.
        p : float
            The norm, from 1 to `math.inf`.

        Returns
        -------
        Space
            The space.

        Notes
        -----
        Nothing makes `f` equal at units with equal covariates unless your operator says so.

        The solve brings in controls as it needs them, but keeps the whole operator. So return a sparse matrix in a
        large study. The lower bound is checked, as for the built-in spaces.

        Examples
        --------
        If the function's steps along `x1` add up to at most 1, the worst-case bias is the Kolmogorov–Smirnov distance:

        >>> import numpy as np
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.fictitious(40), "treat", ["x1", "x2"])
        >>> def steps(X):
        ...     return np.diff(np.eye(len(X))[np.argsort(X["x1"].to_numpy())], axis=0)
        >>> match = (Space.operator(steps, p=1) @ Weights.probability()).solve(study)
        >>> print(np.isclose(match.error, match.balance().loc["x1", "ks_after"]))
        True
        """
        from ednm_dsl.spaces.stated import Stated

        return Stated("operator", (A, exponent(p)))

    @staticmethod
    @typechecked
    def custom(ball: BallRule) -> Space:
        """Any convex set of functions, stated in CVXPY.

        Parameters
        ----------
        ball : callable
            `ball(f, X)` returns the CVXPY constraints that define the unit ball. `f` is the vector of the function's
            values at the units. `X` is a float frame of the encoded covariates, in the input's row order and with a
            default index.

        Returns
        -------
        Space
            The space. `check_space` tests that it compiles correctly.

        Notes
        -----
        The ball may use variables of its own. It need not be symmetric, since the compiler guards both signs of the
        bias. It may be unbounded, and an unbounded direction becomes a constraint on the weights. Nothing makes `f`
        equal at units with equal covariates unless your ball says so.

        A ball that is not convex, is empty or has the wrong shape raises `ModelError` when it meets a study. One that
        leaves the worst-case bias infinite for all weights raises `InfeasibleError`.

        The solve brings in controls as it needs them, but keeps the whole ball. In a large study, give the ball one
        variable for each distinct value, and leave out the constraints that others imply. The lower bound is checked if
        the constraints are linear or second-order cones. With other cones, it is the solver's word.

        Examples
        --------
        The outcome is a probability that rises with `x1`:

        >>> import cvxpy as cp
        >>> import numpy as np
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.fictitious(40), "treat", ["x1", "x2"])
        >>> def rising(f, X):
        ...     return [f >= 0, f <= 1, cp.diff(f[np.argsort(X["x1"].to_numpy())]) >= 0]
        >>> match = (Space.custom(rising) @ Weights.probability()).solve(study)
        >>> match.status, round(match.error, 3)
        ('optimal', 0.182)
        """
        from ednm_dsl.spaces.stated import Stated

        return Stated("custom", (ball,))

    @typechecked
    def on(self, *columns: str) -> Space:
        """The same space, over some of the covariates only.

        Parameters
        ----------
        *columns : str
            The names of the covariates that the functions may depend on.

        Returns
        -------
        Space
            The narrower space.

        Examples
        --------
        An additive space balances each covariate's own distribution:

        >>> from ednm_dsl import Kernel, Space
        >>> sum(Space.kernel(Kernel.gaussian()).on(name) for name in ["age", "educ"])
        Space.kernel(Kernel.gaussian()).on('age') + Space.kernel(Kernel.gaussian()).on('educ')
        """
        from ednm_dsl.spaces.algebra import On

        return On(self, _some(columns, "on"))

    @typechecked
    def within(self, *columns: str | Coarsening) -> Space:
        """The same space in each stratum, which gives exact matching on the strata.

        Each stratum has a function and a constant of its own. So every stratum with a treated unit needs controls, and
        its controls get the same total weight as its treated units. Metrics, scaling and your own functions are still
        fitted once, on the whole study.

        Parameters
        ----------
        *columns : str or Coarsening
            What defines the strata: any columns of the frame, which need not be covariates, or the cells of a
            coarsening.

        Returns
        -------
        Space
            The stratified space.

        Notes
        -----
        Strata are solved separately, unless a penalty, a balance or custom constraint, or `at_least` ties them
        together. They run on whichever back end `joblib.parallel_config` sets.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.lipschitz().within("marr") @ Weights.probability()).solve(study)
        >>> print(abs(match.balance("marr").loc["marr", "smd_after"]) < 1e-9)
        True
        """
        from ednm_dsl.spaces.algebra import Within

        return Within(self, _some(columns, "within"))

    @typechecked
    def __mul__(self, factor: Real) -> Space:
        from ednm_dsl.spaces.algebra import Multiple

        return Multiple(positive(factor, "A space's multiplier"), self)

    __rmul__ = __mul__

    def __add__(self, other: object) -> Space:
        from ednm_dsl.spaces.algebra import Sum

        return Sum(self, other) if isinstance(other, Space) else NotImplemented

    def __radd__(self, other: object) -> Space:
        """Lets `sum(spaces)` work."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __and__(self, other: object) -> Space:
        from ednm_dsl.spaces.algebra import Intersection

        return Intersection(self, other) if isinstance(other, Space) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def ball_of(space: Space) -> Ball:
    ball: object = space.unit_ball()
    if not isinstance(ball, Ball) or type(ball) is Ball:
        raise ModelError(
            f"{type(space).__name__}.unit_ball returned {type(ball).__name__}. Return Ball.features(...), "
            "Ball.operator(...), Ball.custom(...) or another space's unit_ball()."
        )
    return ball


def _some(columns: tuple[Any, ...], method: str) -> tuple[Any, ...]:
    if not columns:
        raise ModelError(f'{method}() needs at least one column, as in .{method}("age").')
    return columns
