"""The agreement checks that every built-in space passes, for a user's own space."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ednm_dsl._input.study import Study
from ednm_dsl._input.target import Target
from ednm_dsl._language.weights import Weights
from ednm_dsl._planning.binding import bind, needs_of
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Real, Whole
from ednm_dsl.spaces.support.errors import DataError, ModelError

_MOST_UNITS = 500


@typechecked
def check_space(
    space: Space,
    study: Study | None = None,
    weights: Weights | None = None,
    *,
    tolerance: Real = 1e-6,
    seed: Whole = 0,
) -> pd.Series:
    """Test a space of your own, by computing its worst-case bias in four ways.

    It solves `space @ weights` on a small study. At those weights, it compares the derived expression, the CVXPY
    objective, a direct maximum over the unit ball, and the bias of `Match.worst_case`, which must also lie in the ball.
    Every built-in space passes this check.

    Parameters
    ----------
    space : Space
        The space to test.
    study : Study, optional
        A study of at most 500 units. The default has 4 treated units and 10 controls, with the covariates `x0` and
        `x1`.
    weights : Weights, optional
        The default is `Weights.probability()`.
    tolerance : float, default 1e-6
        How far the figures may differ, on the scale of `Match.gap`.
    seed : int, default 0
        It draws the default study.

    Returns
    -------
    pandas.Series
        The four figures.

    Raises
    ------
    ModelError
        If the figures differ, or the worst case lies outside the ball.
    DataError
        If the study is too large.

    Examples
    --------
    >>> import numpy as np
    >>> from ednm_dsl import Space, Weights, check_space
    >>> figures = check_space(Space.features(lambda X: np.hstack([X, X**2]), p=1), weights=Weights.bounded(0.2))
    >>> print(figures.round(3).to_string())
    derived error         0.002
    CVXPY objective       0.002
    direct maximum        0.002
    bias of worst_case    0.002
    """
    from ednm_dsl.compilers.checking.primal import distance_to_ball, largest_bias
    from ednm_dsl.compilers.programs.inner import objective_at

    study = (study or _small_study(int(seed)))._complete_in(needs_of(space).columns)
    if study._units.has_several_arms:
        raise DataError("The check needs a study of two arms. Give it the rows of any two.")
    if study.n0 + study.n1 > _MOST_UNITS:
        raise DataError(f"The check builds dense programs. Give it a sample of at most {_MOST_UNITS} units.")
    program = (space @ (weights or Weights.probability())).compile(study)
    match = program.solve()
    instance = program._tasks[0].instance
    signed = match._result.signed
    (witness,) = match._witnesses
    # Bound afresh, so that a ball that changes from call to call is caught.
    binding = bind(space, Target(), study)
    statement = binding.statement
    view = binding.arms[0].view
    figures = pd.Series(
        {
            "derived error": match.error,
            "CVXPY objective": objective_at(instance, match._result.solutions[0].weights),
            "direct maximum": largest_bias(statement.ball, view, signed),
            "bias of worst_case": abs(float(signed @ witness)),
        },
        name=repr(space),
    )
    if instance.gap(figures.max(), figures.min()) > tolerance:
        raise ModelError(
            f"The checks on {space!r} disagree: {figures.to_dict()}. Look for randomness or hidden state in "
            "its functions, or for numbers of very different sizes."
        )
    outside = distance_to_ball(statement.ball, view, witness, -1 if signed @ witness < 0 else 1)
    if outside > tolerance * max(1.0, abs(witness).max()):
        raise ModelError(f"The worst case of {space!r} lies {outside:.3g} outside its ball. Rescale the space.")
    return figures


def _small_study(seed: int) -> Study:
    """Three treated units lie among the controls and one beyond them, so the least error is rarely 0."""
    random = np.random.default_rng(seed)
    controls = random.normal(size=(10, 2))
    treated = random.dirichlet(np.ones(10), 4) @ controls
    treated[0] = controls.max(axis=0) + 0.5
    return Study.from_arrays(np.vstack([treated, controls]), np.arange(14) < 4)
