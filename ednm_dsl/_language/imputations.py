"""One match for each imputation of the data, analysed as one."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import pandas as pd

from ednm_dsl._inference.design import Design
from ednm_dsl._inference.pooling import refuse_other_rows
from ednm_dsl._inference.side_by_side import side_by_side
from ednm_dsl._input.study import Study
from ednm_dsl._language.analyses import Analyses
from ednm_dsl._language.match import Match
from ednm_dsl._language.model import Model
from ednm_dsl._reporting.plots import draw_imputed_balance
from ednm_dsl._reporting.summary import imputed_summary_text
from ednm_dsl._results.balance import across_imputations
from ednm_dsl.spaces.support.arguments import Unchecked, typechecked
from ednm_dsl.spaces.support.errors import DataError, listing
from ednm_dsl.spaces.support.hints import Axes


class Imputations(Analyses):
    """The matches of multiply imputed data, one for each imputation. It is MatchThem's "within" approach.

    Make one with `Imputations.solve`. It has the calls of `Match` that read an outcome, and pools what they find by
    Rubin's rules, as `pool` does. It prints as a summary of the balance across the imputations.

    Parameters
    ----------
    matches : list of Match
        Two or more matches of the same rows, for the same estimand.

    Raises
    ------
    DataError
        If the imputations differ in their rows, arms or estimand.
    """

    @typechecked
    def __init__(self, matches: Sequence[Match]) -> None:
        self._matches = list(matches)
        _refuse_unlike([match._study for match in matches])
        if len(estimands := dict.fromkeys(match._result.stated.description for match in matches)) > 1:
            raise DataError(f"The imputations differ in their estimand: {listing(estimands)}. Use one target for all.")
        if len(estimands := dict.fromkeys(match.estimand for match in matches)) > 1:
            raise DataError(
                f"The imputations differ in their estimand: {listing(estimands)}. Use a model that drops no units."
            )

    @staticmethod
    @typechecked
    def solve(
        model: Unchecked[Model | Callable[[Study], Model]], studies: Unchecked[Iterable[Study]], **options: Any
    ) -> Imputations:
        """Solve a model for each imputation, side by side.

        It runs through joblib, on one thread for each core. `joblib.parallel_config` can choose another back end.

        Parameters
        ----------
        model : Model or callable
            The model, or a function that gives one for a study, such as `lambda s: Model.recommended(s, "y")`.
        studies : list of Study
            One for each imputation. The imputer should have seen the treatment and the outcome too.
        **options
            The options of `Model.solve`.

        Returns
        -------
        Imputations
            The matches.

        Examples
        --------
        >>> import numpy as np
        >>> from ednm_dsl import Imputations, Space, Study, Weights, datasets
        >>> frame = datasets.lalonde()
        >>> draws = [frame.assign(age=frame.age + np.arange(445) % k) for k in (2, 3, 4)]
        >>> studies = [Study(draw, "treat", ["age", "educ"]) for draw in draws]
        >>> imputed = Imputations.solve(Space.linear() @ Weights.probability(), studies)
        >>> round(imputed.estimate("re78").value, -2)
        1800.0
        """
        found: list[Study] = [studies] if isinstance(studies, Study) else list(studies)
        if not all(isinstance(study, Study) for study in found) or not (isinstance(model, Model) or callable(model)):
            raise DataError("Imputations.solve needs a model, and then a list with one Study for each imputation.")
        _refuse_unlike(found)
        options.setdefault("progress", False)
        return Imputations(
            side_by_side(
                lambda study: (model if isinstance(model, Model) else model(study)).solve(study, **options), found
            )
        )

    @property
    def matches(self) -> list[Match]:
        """The match of each imputation."""
        return list(self._matches)

    @property
    def estimand(self) -> str:
        """Whose effect is estimated, as in `Match.estimand`."""
        return self._matches[0].estimand

    @property
    def _designs(self) -> list[Design]:
        return [match._designs[0] for match in self._matches]

    @typechecked
    def contrast(self, a: Hashable, b: Hashable) -> Imputations:
        """Take two arms out of three or more, as `Match.contrast` does.

        Parameters
        ----------
        a : hashable
            The label of the arm that counts as the treated.
        b : hashable
            The label of the arm that counts as the controls.

        Returns
        -------
        Imputations
            The matches of `a` against `b`.
        """
        return Imputations([match.contrast(a, b) for match in self._matches])

    def balance(self) -> pd.DataFrame:
        """Compare the arms on each covariate, across the imputations.

        Returns
        -------
        pandas.DataFrame
            The mean of each column of `Match.balance`. `smd_min_after` and `smd_max_after` give the range of the
            standardised mean difference after weighting.
        """
        return self._matches[0]._named(across_imputations([match.balance() for match in self._matches]))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a Love plot of the mean standardised differences, with their ranges. This needs the extra `plot`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, new ones are made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. Save the plot with their `figure.savefig`.
        """
        return draw_imputed_balance([match._result for match in self._matches], ax)

    def __repr__(self) -> str:
        return imputed_summary_text([match._result for match in self._matches])


def _refuse_unlike(studies: list[Study]) -> None:
    if len(studies) < 2:
        raise DataError(f"Pooling needs at least two imputations, and there are {len(studies)}. Twenty are usual.")
    refuse_other_rows([study._frame.index[study._kept] for study in studies])
    features: dict[str, list[object]] = {
        "covariates": [tuple(study._covariates) for study in studies],
        "treatment": [(study._treatment, study._treated, study._reference) for study in studies],
        "arms": [study._units.arm_labels for study in studies],
    }
    for name, values in features.items():
        if len(distinct := dict.fromkeys(values)) > 1:
            raise DataError(f"The imputations differ in their {name}: {listing(distinct)}. Make each study alike.")
