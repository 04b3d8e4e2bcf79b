"""A scikit-learn imputer that draws on the sites' column subspace."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np

from subspan.arrays import unwatched
from subspan.data.annotations import Annotations
from subspan.data.axes import examples
from subspan.data.containers import Container
from subspan.data.conversion import as_observations, labelled_like
from subspan.data.missing_codes import without_known_codes
from subspan.data.observations import Observations, from_dense
from subspan.errors import InputError
from subspan.estimation.encoder import fit_encoder
from subspan.estimation.fitting import fit_default
from subspan.estimation.models.rows import RowModel
from subspan.integration.representation import Representation
from subspan.settings import Settings
from subspan.threads import serial_blas

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "TransferImputer needs scikit-learn. Install Subspan with its extra 'sklearn'."
    ) from error

__all__ = ["TransferImputer"]


class TransferImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fill each row's missing values from its observed ones, with the sites' help.

    It fits the same models that `subspan.complete` uses for a table of independent rows. Held-out cells
    decide how much the sites count. `transform` fills each row independently of the others. A fitted imputer
    keeps no training row, but it does keep each column's levels, mean, minimum and maximum.

    Args:
        representation: It must have a column side. Its transform, dictionary and bounds apply. A frame's
            columns are matched by label. With None, only the training rows are used.
        random_state: Chooses the held-out cells.

    Attributes:
        site_weight_: The number of training rows that the sites count for. 0 if they did not help.

    Raises:
        InputError: In `fit`, if nothing is observed, or the columns do not fit the representation's.

    Example:
        >>> rows = np.outer(np.arange(1.0, 21), [1, 2, 3])
        >>> TransferImputer().fit(rows).transform([[5, np.nan, 15]]).round().tolist()
        [[5.0, 10.0, 15.0]]
    """

    def __init__(self, representation: Representation | None = None, *, random_state: Any = 0) -> None:
        self.representation = representation
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:  # noqa: N803 (scikit-learn's name)
        """Learn from `X`, of shape (rows, features), with NaN for the missing values. `y` is not used."""
        shared = self.representation
        if shared is not None and (not isinstance(shared, Representation) or shared.columns is None):
            raise InputError(
                "Give a representation with a column side, from subspan.integrate or subspan.load."
            )
        settings = shared.settings if shared else Settings(standardize=True, detect_units=True)
        observations = self._observations(X, settings)
        if not len(observations.values):
            raise InputError("There is no observed value to learn from. Give rows with some values.")
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with serial_blas():
            columns_alone = shared and replace(shared, rows=None)
            encoder, training = fit_encoder(observations, columns_alone, settings, row_wise=True)
            rules = replace(encoder.rules.for_independent_rows(), leaves_blanks=False)
            encoder = replace(encoder, rules=rules)
            model = fit_default(encoder, training, seed, unwatched).model
        annotations = observations.annotations
        notes = [*training.warnings, *annotations.notes]
        if encoder.variables.coding and (empty := encoder.variables.coding.left_empty):
            notes.append(
                f"{len(empty)} of the columns ({examples(empty)}) were never measured, and stay empty. Drop "
                "them, or give their typical value and spread in the study's dictionary."
            )
        for note in notes:
            warnings.warn(note, stacklevel=2)
        self.site_weight_ = sum(
            weight * member.model.prior.weight
            for weight, member in zip(model.ensemble.weights[0], model.ensemble.members, strict=True)
            if member.plan.with_sites and isinstance(member.model, RowModel)
        )
        self._model, self._was_plain = model, _is_plain(observations)
        # New rows are read with the training data's column names and levels, which this keeps without a cell.
        codes = tuple(code._replace(rows=np.empty(0, int)) for code in annotations.missing_codes)
        self._header = from_dense(
            np.full((1, observations.shape[1]), np.nan),
            column_labels=observations.column_labels,
            annotations=Annotations(annotations.levels, missing_codes=codes),
        )
        return self

    def transform(self, X: Any) -> Any:  # noqa: N803
        """Return `X` as an array with its gaps filled. The array holds objects if `X` has text."""
        check_is_fitted(self)
        given = self._observations(X, self._model.encoder.settings, like=self._header)
        if given.shape[1] != self._header.shape[1]:
            raise InputError(
                "A column holds text where the training rows had numbers or nothing. Correct it."
            )
        filled = self._model.apply(given).filled()
        return filled if _is_plain(given) else np.asarray(labelled_like(given, filled), object)

    def _observations(self, data: Any, settings: Settings, like: Observations | None = None) -> Observations:
        """Read the data. Numbers go through scikit-learn's checks, and text is read as in `complete`."""
        reset = like is None
        if np.ma.isMaskedArray(data):
            data = np.ma.filled(data.astype(float), np.nan)
        if (container := Container.of(data)) and container.kind == "native frame":
            data = container.to_pandas()
        has_text = (
            hasattr(data, "iloc") and data.ndim == 2 and any(dtype.kind not in "fiu" for dtype in data.dtypes)
        )
        if has_text or (not reset and not self._was_plain and hasattr(data, "iloc")):
            validate_data(self, data, skip_check_array=True, reset=reset)
            frame = data.reset_index(drop=True)
            return as_observations(frame, settings, like)
        values = validate_data(self, data, dtype=np.float64, ensure_all_finite="allow-nan", reset=reset)
        if reset and hasattr(data, "iloc"):
            # Reading a frame finds missing-value codes, such as 9999999, which a bare array keeps as numbers.
            return as_observations(type(data)(values, columns=data.columns), settings)
        labels = as_observations(data.iloc[:1]).column_labels if hasattr(data, "iloc") else None
        if like is not None and labels and like.column_labels and labels != like.column_labels:
            raise InputError(
                "The columns differ from those that the imputer was fitted on. Give the same ones, in the "
                "same order."
            )
        codes = like.annotations.missing_codes if like else ()
        return without_known_codes(from_dense(values, column_labels=labels), codes)


def _is_plain(observations: Observations) -> bool:
    annotations = observations.annotations
    return not (annotations.levels or annotations.carried or len(annotations.censored.rows))
