"""Names for the kinds of argument that public calls take."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated, Any, Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from ednm_dsl.spaces.support.arguments import ANY_FUNCTION, Unchecked
from ednm_dsl.spaces.support.kinds import Floats

if TYPE_CHECKING:
    from cvxpy import Constraint as Constraint
    from cvxpy import Expression as Expression
    from matplotlib.axes import Axes as Axes
else:  # Both libraries load on first use.
    Axes = Constraint = Expression = Any


class PolarsFrame(Protocol):
    """A Polars DataFrame. Polars itself need not be installed."""

    def get_columns(self) -> Iterable[ArrayLike]: ...


class Learner(Protocol):
    """A scikit-learn regressor or classifier."""

    def fit(self, X: Floats, y: Floats, /) -> object: ...

    def predict(self, X: Floats, /) -> ArrayLike: ...


#: A pandas or Polars DataFrame.
Frame: TypeAlias = Unchecked[pd.DataFrame | PolarsFrame]
#: A table of numbers, with or without labels.
Matrix: TypeAlias = Unchecked[pd.DataFrame | ArrayLike]
#: One value a row. A pandas Series is aligned by label, and anything else is in the order of the rows.
PerRow: TypeAlias = Unchecked[pd.Series | ArrayLike]
#: A column's name, or one value a row.
Column: TypeAlias = Unchecked[str | int | PerRow]

#: A function of the frame of encoded covariates.
FrameFunction: TypeAlias = Annotated[Callable[[pd.DataFrame], object], ANY_FUNCTION]
#: A metric or a kernel. From arrays of the shapes (m, d) and (n, d), it gives one of the shape (m, n).
PairwiseFunction: TypeAlias = Annotated[Callable[[Floats, Floats], ArrayLike], ANY_FUNCTION]
#: From a function's values at the units and the frame of covariates, it gives CVXPY constraints on those values.
BallRule: TypeAlias = Annotated[Callable[[Expression, pd.DataFrame], Iterable[Constraint]], ANY_FUNCTION]
