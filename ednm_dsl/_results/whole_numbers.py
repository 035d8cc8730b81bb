"""pandas' nullable whole numbers, in a form that statsmodels' formulas can read.

Patsy asks NumPy what kind a column's type is, and NumPy refuses `Int64`. It accepts any object that has a `dtype`.
"""

from typing import Any

import numpy as np
import pandas as pd


class _Int64(pd.Int64Dtype):  # type: ignore[misc]
    dtype = np.dtype(np.int64)

    @classmethod
    def construct_array_type(cls) -> type:
        return WholeNumbers


class WholeNumbers(pd.arrays.IntegerArray):  # type: ignore[misc]
    dtype = _Int64()

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        """NumPy now takes this type for `int64`, so pandas would skip that conversion."""
        return pd.arrays.IntegerArray(self.to_numpy(np.int64, na_value=0), self.isna()).astype(dtype, copy)
