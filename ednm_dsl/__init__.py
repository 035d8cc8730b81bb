"""A modelling language for matching in causal inference: `Space @ Weights`, solved with a proof."""

from ednm_dsl import datasets
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._input.outcome import Outcome
from ednm_dsl._input.study import Study
from ednm_dsl._language.check import check_space
from ednm_dsl._language.frontier import Frontier
from ednm_dsl._language.match import Match
from ednm_dsl._language.model import Model
from ednm_dsl._language.program import Program
from ednm_dsl._language.weights import Weights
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
    "Caliper",
    "Coarsening",
    "DataError",
    "Derivation",
    "EdnmError",
    "EdnmWarning",
    "Estimate",
    "Frontier",
    "InfeasibleError",
    "Kernel",
    "Match",
    "Metric",
    "Model",
    "ModelError",
    "Outcome",
    "Program",
    "SolverError",
    "Space",
    "Study",
    "Weights",
    "check_space",
    "datasets",
    "n0",
    "n1",
]
