"""Whether data is a table, whose columns have their own units, or a matrix in one unit.

Taking a matrix for a table throws away the pattern of the columns' levels, which the sites could have lent to
a sparse target. So it is a table only where no single unit explains its columns' means and spreads.
The thresholds are empirical: they part the tables from the matrices of `benchmarks/`, with room to spare.
"""

import numpy as np

from subspan.arrays import TINY, Floats
from subspan.data.column_types import identifier_positions
from subspan.data.observations import Observations
from subspan.data.times.dates import parse_moment, parse_time

_FEWEST = 6  # values from which a column's spread can be told
_ENOUGH, _ENOUGH_EACH = 200_000, 500  # values in all and in a column; more would not change the answer
_KEPT = 7 / 8  # of a column's values: those nearest its median, which tell its spread
_LEVEL = 1.5  # a distance from the columns' typical level, in spreads
_NEAR = 1.5  # among a few columns: a ratio of spreads, and a distance between levels in spreads
_PROFILE = 8  # columns in which a gradual change can be told from chance
_GRADUAL, _GENTLE = 0.35, np.log(1.6)  # von Neumann's ratio, which is 1 by chance; and a step in size
_ALIKE, _APART = 4.0, 3.0  # a ratio of spreads; and a distance between means, in spreads
_PROPORTIONAL, _TALL = 3.0, 3  # a ratio of coefficients of variation; and rows for each column
_WIDE_RANGE, _BY_CHANCE, _ANY_RANGE = 10.0, 25.0, 1000.0  # ratios of spreads


def has_own_units(observations: Observations, values: Floats) -> bool:
    """`values` are the observations' own, under any transform."""
    if observations.grid or observations.shape[1] < 2 or not len(values):
        return False
    most = min(_ENOUGH, _ENOUGH_EACH * observations.shape[1])
    some = np.random.default_rng(0).integers(len(values), size=most) if len(values) > most else slice(None)
    columns, values = observations.columns[some], values[some]
    counts, means, spreads, is_binary = _describe(columns, values, observations.shape[1])
    judged = (counts >= _FEWEST) & (spreads > 0)
    if judged.sum() < max(2, np.count_nonzero(counts) / 2):
        # However few the values, sizes a million times apart are not in one unit.
        sizes = np.abs(means[(counts > 1) & (means != 0)])
        return len(sizes) > 1 and bool(_ratio(sizes) > _ANY_RANGE**2)
    labels = observations.labels("columns") or ()
    if identifier_positions(labels[:_ENOUGH]):
        return True
    means, spreads = means[judged], spreads[judged]
    if _ratio(spreads) < _ANY_RANGE and (are_places(labels) or _change_gradually(means, spreads)):
        return False
    if is_binary[judged].any():
        return observations.shape[0] >= observations.shape[1]
    is_tall = observations.shape[0] >= _TALL * observations.shape[1]
    # A spread from n values is off by a factor of about exp(1 / √n), and the extremes by two or three such.
    count = float(np.median(counts[judged]))
    slack = float(np.exp(3 / np.sqrt(count)))
    if is_tall and len(means) < _PROFILE:
        # A few columns in any units may look alike by chance, and standardising long ones costs nothing.
        is_alike = _ratio(spreads) < _NEAR * slack and np.ptp(means) < _NEAR * slack * spreads.min()
        return not is_alike and (_are_named(labels) or not _about_one_level(means, spreads, slack))
    return not (
        _about_one_level(means, spreads, slack)
        or _one_unit_explains(means, spreads, slack, count, is_tall=is_tall)
    )


def has_unplaceable_column(observations: Observations) -> bool:
    """Whether a named column is empty, among others of such different sizes that they say nothing of it."""
    labels, width = observations.labels("columns") or (), observations.shape[1]
    if not _are_named(labels) or are_places(labels):
        return False
    counts = np.bincount(observations.columns, minlength=width)
    sizes = (
        np.bincount(observations.columns, np.abs(observations.values), width)[counts > 0] / counts[counts > 0]
    )
    return not counts.all() and len(sizes) > 1 and _ratio(sizes) > _PROPORTIONAL


def _are_named(labels: tuple[str, ...]) -> bool:
    """By words, such as "age" and "height", and not as "sensor 1" and "sensor 2"."""
    return len({label.rstrip("0123456789") for label in labels}) > 1


def _describe(columns: np.ndarray, values: Floats, width: int) -> tuple[np.ndarray, ...]:
    """Each column's count, median, spread, and whether it holds only 0 and 1.

    The spread is the mean distance from the median, without the farthest eighth, so outliers have no say.
    """
    order = np.lexsort((values, columns))
    columns, values, counts = columns[order], values[order], np.bincount(columns, minlength=width)
    starts = np.cumsum(counts) - counts
    medians = values[np.minimum(starts + counts // 2, len(values) - 1)]
    distances = np.abs(values - medians[columns])
    distances = distances[np.lexsort((distances, columns))]
    is_binary = np.bincount(columns, (values != 0) & (values != 1), width) == 0
    kept = np.arange(len(values)) - starts[columns] < _KEPT * counts[columns] - 1
    kept |= is_binary[columns]
    return counts, medians, np.bincount(columns, distances * kept, width) / np.maximum(counts, 1), is_binary


def are_places(labels: tuple[str, ...]) -> bool:
    """Whether the labels are times, dates or numbers such as ages, and not merely the columns' positions."""
    if len(labels) < 3 or labels[:3] in (("0", "1", "2"), ("1", "2", "3")):
        return False
    return all(
        label.replace(".", "", 1).isdecimal()
        or parse_time(label) is not None
        or parse_moment(label, "day-first")
        for label in labels[:100]
    )


def _change_gradually(means: Floats, spreads: Floats) -> bool:
    """Whether each column is about the size of its neighbour, as along the hours of a day."""
    if len(means) < _PROFILE:
        return False
    sizes = np.log(np.hypot(means, spreads))
    # The more columns there are, the less chance can have ordered them, so the rougher a step may be.
    is_gentle = np.quantile(np.abs(np.diff(sizes)), 0.75) < _GENTLE * (1 + (len(means) >= 4 * _PROFILE))
    return bool(is_gentle and min(_von_neumann(sizes), _von_neumann(means)) < _GRADUAL)


def _von_neumann(profile: Floats) -> float:
    return float(np.mean(np.diff(profile) ** 2) / (2 * profile.var() + TINY))


def _ratio(sizes: Floats) -> float:
    """Of the largest to the smallest; among many columns, leaving out a twentieth at each end."""
    ordered, trim = np.sort(sizes), len(sizes) // 20
    return float(ordered[-1 - trim] / (ordered[trim] + TINY))


def _about_one_level(means: Floats, spreads: Floats, slack: float) -> bool:
    """As in a low-rank matrix, whose columns' loadings are large or small by chance."""
    typical, large = float(np.median(spreads)), float(np.sort(spreads)[-1 - len(spreads) // 10])
    offsets = np.abs(means - np.median(means)) / np.maximum(spreads, typical / _ALIKE)
    if spreads.max() > _ANY_RANGE * typical or np.quantile(offsets, 0.95, method="higher") > _LEVEL * slack:
        return False
    return bool(max(large / typical, np.sqrt(_ratio(spreads))) < _BY_CHANCE * slack / 2)


def _one_unit_explains(means: Floats, spreads: Floats, slack: float, count: float, *, is_tall: bool) -> bool:
    typical = float(np.median(spreads))
    if spreads.max() > _ANY_RANGE * typical:
        return False
    # Many columns in their own units never have one spread, whatever their levels.
    if len(means) >= 2 * _PROFILE and _ratio(spreads) < _ALIKE * slack / 2:
        return True
    # One spread and nearby levels, as with the temperatures of several towns.
    if _ratio(spreads) < _ALIKE * slack and np.ptp(means) < _APART * 2 * typical * slack:
        return True
    # Spreads in proportion to levels, as with the passengers of large and small stations.
    if means.min() > 0 and _ratio(spreads / means) < _PROPORTIONAL * slack:
        return _ratio(spreads) < (_WIDE_RANGE if is_tall else _ANY_RANGE)
    # With few values in each of many columns, standardising them would cost more than it gains.
    return not is_tall and count < 2 * _FEWEST and _ratio(spreads) < _BY_CHANCE * slack
