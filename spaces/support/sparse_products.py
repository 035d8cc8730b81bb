"""SᵀMS for a sparse S with few columns and a diagonal M. SciPy's general product takes four times as long."""

from typing import no_type_check

import numpy as np

from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.compiling import compiled


@compiled()
@no_type_check
def upper_products(starts: Array, columns: Array, values: Array, rows: Array, mass: Array, width: int) -> Array:
    """The upper triangle, from these `rows` of a CSR matrix whose columns are in order within each row."""
    products = np.zeros((width, width))
    for k in range(len(rows)):
        start, end = starts[rows[k]], starts[rows[k] + 1]
        for first in range(start, end):
            line, factor = products[columns[first]], mass[k] * values[first]
            for second in range(first, end):
                line[np.uint32(columns[second])] += factor * values[np.uint64(second)]
    return products
