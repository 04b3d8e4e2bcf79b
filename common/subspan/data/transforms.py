"""Transforms of skewed values: the logarithm that a study declares, and power transforms that are fitted."""

from dataclasses import dataclass

import numpy as np

from subspan.arrays import TINY, Booleans, Floats, Integers
from subspan.data.kinds import by_column
from subspan.data.lookup import label_or_position
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.settings import Settings

_LARGEST = 1e150  # Squares must stay finite.
_LARGEST_LOG = 700  # The exponential overflows at 710.

_POWERS = np.linspace(-0.5, 2, 11)
_SHRINKAGE = 0.4
"""How far a column's power is moved towards 1. This is empirical: the likeliest power overfits a few dozen
values, and squared error in the data's units favours a weaker transform than the likelihood does."""

_FEWEST, _ENOUGH = 12, 2000  # The fewest values that show a column's skew, and the most that are looked at.
_FEWEST_DISTINCT = 5  # Fewer distinct values are the steps of a scale, and have no tail to shorten.
_OFFSET = 0.1  # This share of the median positive value is added first, so that zero has a logarithm.
_TAIL, _LONG_TAIL = 0.05, 3  # A tail is long if its 5% quantile is 3 times as far out as the other one's.
_LOW_QUANTILE = 0.02  # Under a long tail, at most this quantile is added, or the small values would merge.
_REACH = 0.5  # The inverse extrapolates above the transformed values by at most this share of their range.
_FURTHEST = 3  # Nor does it go beyond this multiple of the largest value, as a logarithm otherwise would.
_STEP = 0.1  # The step of the central differences, in standard deviations.
_NEARLY_LINEAR = 0.1  # A power this near to 1 changes a fit too little to be worth its cost.


def transformed(observations: Observations, settings: Settings, exempt: Booleans | None = None) -> Floats:
    """Apply the study's transform to the values, except in the columns that are `exempt`."""
    if exempt is None or not exempt.any() or settings.transform == "none":
        return _transformed(observations, observations.values, settings)
    kept = exempt[observations.columns]
    changed = _transformed(observations, np.where(kept, 1.0, observations.values), settings)
    return np.where(kept, observations.values, changed)


def _transformed(observations: Observations, values: Floats, settings: Settings) -> Floats:
    floor = {"none": -np.inf, "log": 0, "log1p": -1}[settings.transform]
    if len(values) and (values.min() <= max(floor, -_LARGEST) or values.max() >= _LARGEST):
        index = int(np.argmax((values <= floor) | (np.abs(values) >= _LARGEST)))
        row = label_or_position(observations, "rows", observations.rows[index])
        column = label_or_position(observations, "columns", observations.columns[index])
        problem = (
            f"the {settings.transform} transform needs values above {floor}. Correct it, mark it as missing, "
            "or choose another transform (log1p allows zeros)"
            if values[index] <= floor
            else "that is too large to compute with. Mark it as missing, or change the unit"
        )
        raise InputError(f"Row {row!r}, column {column!r} holds {values[index]:g}, and {problem}.")
    if settings.transform == "none":
        return values
    return np.log(values) if settings.transform == "log" else np.log1p(values)


def restored(values: Floats, settings: Settings) -> Floats:
    """Undo the study's transform."""
    if settings.transform == "none":
        return values
    values = np.minimum(values, _LARGEST_LOG)
    return np.exp(values) if settings.transform == "log" else np.expm1(values)


def yeo_johnson(values: Floats, powers: Floats | float) -> Floats:
    """Apply Yeo and Johnson's (2000) transform ψ with the power λ.

    ψ(x) = ((1 + x)^λ − 1) / λ for x ≥ 0, and −((1 − x)^(2−λ) − 1) / (2 − λ) for x < 0.
    """
    exponents = _exponents(values, powers)
    return np.asarray(np.copysign(np.expm1(exponents * np.log1p(np.abs(values))) / exponents, values))


def _inverse(normal: Floats, powers: Floats) -> Floats:
    exponents = _exponents(normal, powers)
    return np.asarray(np.copysign(np.expm1(np.log1p(exponents * np.abs(normal)) / exponents), normal))


def _exponents(values: Floats, powers: Floats | float) -> Floats:
    # As the exponent nears 0 the formula nears the logarithm, so a tiny one stands in for that case.
    return np.where(values >= 0, powers, 2 - powers) + 1e-12


@dataclass(frozen=True)
class PowerTransform:
    """The map z = (ψ((x − origin) / unit; power) − centre) / scale, which makes x nearly normal.

    Each array has an entry for each column. `highest` bounds z in the inverse, where an exponential
    would otherwise turn a modest error into an absurd value.
    """

    origins: Floats
    units: Floats
    powers: Floats
    centres: Floats
    scales: Floats
    highest: Floats

    @classmethod
    def of_table(
        cls, columns: Integers, values: Floats, zeros: Floats, eligible: Booleans, *, tame_tails: bool = False
    ) -> "PowerTransform":
        """Fit a power to each `eligible` column of a standardised table, where `zeros` stand for 0.

        With `tame_tails`, a column that the usual mild transform leaves very skewed gets its likeliest power.
        """
        width = len(zeros)
        parts = np.repeat([[0.0], [1], [1], [0], [1], [np.inf]], width, axis=1)
        groups = by_column(columns, values, width)
        for column in np.flatnonzero(eligible):
            if len(some := groups[column][:: len(groups[column]) // _ENOUGH + 1]):
                origin, unit = _anchor(some, zeros[column])
                power = fitted_power((some - origin) / unit)
                if (
                    tame_tails
                    and origin
                    and power < 1
                    and _has_long_tail(yeo_johnson((some - origin) / unit, power))
                ):
                    unit = min(unit, float(np.quantile(some[some > origin] - origin, _LOW_QUANTILE)))
                    power = max(_likeliest_power((some - origin) / unit), 0)
                if power != 1:
                    parts[:, column] = _standardised(groups[column], origin, unit, power)
        return cls(*parts)

    @classmethod
    def shared(cls, values: Floats, zero: float, power: float, width: int) -> "PowerTransform":
        """Use one `power` for a whole matrix: ½ is a square root, and 0 is a logarithm."""
        return cls(*(np.full(width, part) for part in _standardised(values, *_anchor(values, zero), power)))

    @property
    def bends(self) -> bool:
        """Whether any column has a power other than 1."""
        return bool((self.powers != 1).any())

    def forward(self, columns: Integers, values: Floats) -> Floats:
        cells, columns = self._with_power(columns)
        powered = yeo_johnson(
            (values[..., cells] - self.origins[columns]) / self.units[columns], self.powers[columns]
        )
        normal = values.copy()
        normal[..., cells] = (powered - self.centres[columns]) / self.scales[columns]
        return normal

    def _with_power(self, columns: Integers) -> tuple[Integers | slice, Integers]:
        """Find the cells, along the last axis, whose columns have a power other than 1, and those columns."""
        is_bent = self.powers != 1
        cells = slice(None) if is_bent.all() else is_bent[columns].ravel().nonzero()[0]
        return cells, columns.ravel()[cells]

    def backward(self, columns: Integers, normal: Floats) -> Floats:
        normal = np.minimum(normal, self.highest[columns])
        powered = normal * self.scales[columns] + self.centres[columns]
        return _inverse(powered, self.powers[columns]) * self.units[columns] + self.origins[columns]

    def slopes(self, columns: Integers, normal: Floats) -> Floats:
        """Compute dx/dz by central differences."""
        return (self.backward(columns, normal + _STEP) - self.backward(columns, normal - _STEP)) / (2 * _STEP)

    def moments(self, columns: Integers, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """Compute the mean and variance of x for a normal z, by three-point Gauss-Hermite quadrature.

        The points lie at the mean, with weight ⅔, and √3 standard deviations to each side, with ⅙.
        """
        (cells, columns), means, variances = self._with_power(columns), means.copy(), variances.copy()
        centre, step = means[..., cells], np.sqrt(3 * variances[..., cells])
        centre = np.minimum(centre, self.highest[columns])  # Otherwise all three points could be capped.
        points = self.backward(columns, np.stack([centre, centre - step, centre + step]))
        middle, (below, above) = points[0], points[1:] - points[0]
        shift = (below + above) / 6
        means[..., cells] = middle + shift
        variances[..., cells] = np.maximum((below**2 + above**2) / 6 - shift**2, 0)
        return means, variances


def _anchor(values: Floats, zero: float) -> tuple[float, float]:
    """Choose the origin and unit: zero if no value is negative, as in Box-Cox, and otherwise the mean."""
    above = values[values > zero] - zero
    if values.min() < zero or not len(above):
        return 0.0, 1.0
    return zero, _OFFSET * float(np.median(above))


def fitted_power(values: Floats) -> float:
    """Choose the power for one column's values, which are measured from its origin. 1 means no transform."""
    some = values[:: len(values) // _ENOUGH + 1]
    if len(some) < _FEWEST or len(np.unique(some)) < _FEWEST_DISTINCT:
        return 1.0
    power = _likeliest_power(some)
    power = max(power + _SHRINKAGE * (1 - power), 0)
    return power if abs(power - 1) > _NEARLY_LINEAR else 1.0


def _has_long_tail(values: Floats) -> bool:
    """Compare the two tails by quantiles, so that a few outliers or a pile of zeros do not decide."""
    low, middle, high = np.quantile(values[values > values.min()], [_TAIL, 0.5, 1 - _TAIL])
    return bool(len(values) * _TAIL >= _FEWEST_DISTINCT and high - middle > _LONG_TAIL * (middle - low))


def _likeliest_power(values: Floats) -> float:
    """Average the powers λ, weighted by the profile likelihood.

    Per value, its logarithm is −½ log var ψ(x) + (λ − 1) mean(sign x · log(1 + |x|)).
    """
    variances = yeo_johnson(values, _POWERS[:, None]).var(axis=1)
    jacobians = (_POWERS - 1) * np.copysign(np.log1p(np.abs(values)), values).mean()
    gains = len(values) * (jacobians - np.log(variances + TINY) / 2)
    # Far from zero every power fits alike, and the mean over the likelihood then stays near 1.
    weights = np.exp(gains - gains.max() - (_POWERS - 1) ** 2 / 2)
    return float(weights @ _POWERS / weights.sum())


def _standardised(values: Floats, origin: float, unit: float, power: float) -> tuple[float, ...]:
    powered = yeo_johnson((values - origin) / unit, power)
    centre, scale = float(powered.mean()), float(powered.std()) or 1.0
    low, high = (powered.min() - centre) / scale, (powered.max() - centre) / scale
    furthest = (yeo_johnson(_FURTHEST * np.abs(values - origin).max() / unit, power) - centre) / scale
    return origin, unit, power, centre, scale, min(high + _REACH * (high - low), float(furthest))
