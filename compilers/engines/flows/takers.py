"""The controls of a flow, with identical ones merged."""

import numpy as np

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Twins
from ednm_dsl.compilers.bound.twins import Classes
from ednm_dsl.spaces.data.distances import Distances


def merged_takers(instance: Instance, distances: Distances) -> tuple[Twins, Classes]:
    """The same classes in two forms: as ends of arcs, and as holders of weight."""
    pool, identical = instance.pool, Twins.among(distances, instance.pool)
    classes = instance.classes(np.searchsorted(pool, identical.first), identical.group)
    return Twins(pool, pool[classes.first], classes.group), classes
