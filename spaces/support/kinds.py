"""What an array holds. These are for the reader: NumPy's own types cannot follow a dtype through arithmetic."""

from typing import Any

from numpy.typing import NDArray

#: Real numbers.
Floats = NDArray[Any]
#: Positions in another array, or whole codes.
Indices = NDArray[Any]
#: True or False for each entry of another array.
Mask = NDArray[Any]
