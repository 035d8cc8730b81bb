"""A modelling language for matching in causal inference.

A `Study` holds the data. A model is written `space @ weights`: the `Space` says what the outcome function may look
like, and the `Weights` say which comparison groups are allowed. Solving it gives a `Match`, whose weights have the
least worst-case bias, with a bound that says how good they are. `Model.recommended` is a good place to start.

Spaces, weight sets and models are immutable, and print as the expression that builds them. They can be pickled if the
functions in them can. A pickle is for passing work between processes, and not for storage.

The public interface is what this module exports, and the `ednm` command. Submodules other than `datasets` are private.
`EdnmError` is the base of the package's errors, and its warnings have the category `EdnmWarning`. An argument of the
wrong type raises typeguard's `TypeCheckError`.

Attributes
----------
n0 : sympy.Symbol
    The number of controls, for use in a size or a bound, as in `Weights.bounded(3 / n0)`. For any estimand, it counts
    the units of the weighted arm that can have weight.
n1 : sympy.Symbol
    The number of treated units, as in `Weights.subset(2 * n1)`. For any estimand, it counts the units of the target
    population that were not dropped.

Examples
--------
>>> from ednm_dsl import Model, Study, datasets
>>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
>>> match = Model.recommended(study).solve(study)
>>> match.status
'optimal'
>>> round(match.estimate("re78").value, -1)
2240.0
"""

from ednm_dsl import datasets
from ednm_dsl._findings.sensitivity import Bounds, Sensitivity
from ednm_dsl._findings.survival import Survival
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._inference.pooling import pool
from ednm_dsl._input.outcome import Outcome
from ednm_dsl._input.study import Study
from ednm_dsl._language.check import check_space
from ednm_dsl._language.frontier import Frontier
from ednm_dsl._language.imputations import Imputations
from ednm_dsl._language.match import Match
from ednm_dsl._language.model import Model
from ednm_dsl._language.program import Program
from ednm_dsl._language.weights import Weights
from ednm_dsl._reporting.effect_plots import plot_forest
from ednm_dsl.compilers.symbolic.derivation import Derivation
from ednm_dsl.compilers.symbolic.expressions import n0, n1
from ednm_dsl.spaces.balls import Ball
from ednm_dsl.spaces.parts.calipers import Caliper
from ednm_dsl.spaces.parts.coarsenings import Coarsening
from ednm_dsl.spaces.parts.kernels import Kernel
from ednm_dsl.spaces.parts.metrics import Metric
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.errors import DataError, EdnmError, EdnmWarning, InfeasibleError, ModelError, SolverError

__all__ = [
    "Ball",
    "Bounds",
    "Caliper",
    "Coarsening",
    "DataError",
    "Derivation",
    "EdnmError",
    "EdnmWarning",
    "Estimate",
    "Frontier",
    "Imputations",
    "InfeasibleError",
    "Kernel",
    "Match",
    "Metric",
    "Model",
    "ModelError",
    "Outcome",
    "Program",
    "Sensitivity",
    "SolverError",
    "Space",
    "Study",
    "Survival",
    "Weights",
    "check_space",
    "datasets",
    "n0",
    "n1",
    "plot_forest",
    "pool",
]
