"""Weighted sums of the true entries, such as a row's mean or the difference of two columns."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from subspan.arrays import Floats
from subspan.data.labels import quoted
from subspan.data.lookup import locate
from subspan.data.observations import Observations, as_floats
from subspan.errors import InputError
from subspan.estimation.predictor import Predictor
from subspan.settings import SIDE_NAMES
from subspan.threads import serial_blas

_LARGEST = 1e100  # A larger weight would overflow when the variance is computed.


class Contrast(NamedTuple):
    """The estimate of a weighted sum, with its standard error and confidence interval."""

    estimate: float
    standard_error: float
    lower: float
    upper: float


@runtime_checkable
class _Labelled(Protocol):
    """A pandas Series, recognised without importing pandas."""

    iloc: object
    index: Iterable[Hashable]


def contrast_of(predictor: Predictor, left: ArrayLike, right: ArrayLike, level: float) -> Contrast:
    """Estimate u' Θ v, where `left` and `right` weight the input's rows and columns."""
    observations, variables = predictor.observations, predictor.encoder.variables
    u, v = _weights(observations, left, 0), _weights(observations, right, 1)
    by_variable, others = _by_variable(predictor, v)
    rows = np.flatnonzero(u) if u.any() else np.zeros(1, int)
    with serial_blas():
        mixture, places = predictor.mixture_for(rows)
        by_row = np.bincount(places, u[rows], mixture.shape[0]).astype(float)
        mean, variance = mixture.contrast(by_row, by_variable * variables.scaling.scales)
        if others.any():
            # The estimates of columns with levels are not linear in their variables, so sum them directly.
            by_variable = by_variable * variables.continuous
            mean = mixture.contrast(by_row, by_variable * variables.scaling.scales)[0]
            cells = predictor.predict(rows[:, None], np.flatnonzero(others))
            mean += float(u[rows] @ predictor.values(cells, expected=True) @ v[others])
    estimate = mean + float(u.sum() * (by_variable @ variables.scaling.centres))
    error = float(np.sqrt(variance))
    margin = -float(ndtri((1 - level) / 2)) * error
    return Contrast(estimate, error, estimate - margin, estimate + margin)


def _by_variable(predictor: Predictor, v: Floats) -> tuple[Floats, np.ndarray]:
    """Return the variables' weights, and mark the weighted columns that are not continuous."""
    encoder, coding = predictor.encoder, predictor.encoder.variables.coding
    if coding is None:
        return np.bincount(encoder.column_places, v, len(v)).astype(float), np.zeros(len(v), bool)
    steps = np.ones(len(v))
    for position in np.flatnonzero(v).tolist():
        column, is_text = coding.columns[position], position in encoder.text_columns
        if (
            column.kind == "category"
            or (is_text and column.kind != "binary")
            or not (column.count or column.is_modelled)
        ):
            holds = "levels, not numbers" if column.count else "no value"
            raise InputError(f"Column {quoted(column.name)} holds {holds}. Give it the weight 0.")
        if len(column.codes) > 1:
            steps[position] = (column.codes[-1] - column.codes[0]) / (len(column.codes) - 1)
    return (v * steps)[coding.fields], (v != 0) & [column.kind != "continuous" for column in coding.columns]


def _weights(observations: Observations, given: ArrayLike, side: int) -> Floats:
    """Check one side's weights, and put them in the input's order. A Series is aligned by its labels."""
    size, name, weights = observations.shape[side], SIDE_NAMES[side], as_floats(given)
    if weights.shape != (size,) or not np.all(np.abs(weights) < _LARGEST):
        raise InputError(f"{'uv'[side]} must hold one finite weight for each of the {size} {name}.")
    if isinstance(given, _Labelled) and observations.labels(name) is not None:
        places = locate(observations, name, list(given.index))
        return np.bincount(places, weights, size).astype(float)
    return weights
