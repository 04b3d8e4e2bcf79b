"""The rule that a column is a direction, in which 359 degrees lies beside 1."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from subspan.arrays import Floats
from subspan.data.times.ordering import Arrangement
from subspan.data.times.sensors import Sensor
from subspan.estimation.rules.recoded import Recoded

TURN = 360.0
_CUTS = np.arange(5.0, TURN, 10)  # The circle may be cut at these angles, which a vane seldom reports.
_CROSSINGS = 0.003  # A series goes all the way round if it crosses its cut in this share of its steps.
_LAGS = 2 ** np.arange(7)  # Its changes are measured over this many readings.
_FEWEST = 10  # Fewer readings do not show how well they can be interpolated.
_MEMORY = 48  # The models take over from the neighbouring readings at about this many steps from them.


class Course(NamedTuple):
    """What the neighbouring readings say about each of the input's rows.

    Attributes:
        east: The sine of the direction, interpolated in time. `north` is its cosine.
        weight: How much the neighbours count, beside the models.
        spread: The root mean square error of interpolating so far from a reading.
        shrinkage: The ratio of changes round the circle to changes along the line. It scales the imputations.
    """

    east: Floats
    north: Floats
    weight: Floats
    spread: Floats
    shrinkage: Floats


@dataclass(frozen=True, kw_only=True)
class Angle(Recoded):
    """A direction in degrees, which is written from `start` to `start + 360`.

    The models see it on a line: the circle is opened at `cut`, opposite the common directions. They cannot
    follow a series that goes all the way round, so its fills mostly follow its `course`.
    """

    kind = "angle"

    start: float
    cut: float
    course: Course | None = None

    @property
    def spans_rows(self) -> bool:  # type: ignore[override]
        return self.course is not None

    @property
    def least(self) -> float:
        return -np.inf

    def opened(self, values: Floats) -> Floats:
        return np.asarray((values - self.cut) % TURN + self.cut)

    def recode(self, sensor: Sensor) -> Floats:
        return self.opened(sensor.values)

    def restore(self, proposals: Floats, centres: Floats, observed: Floats) -> Floats:
        if self.course is not None:
            (east, north, weight, _, shrinkage), radians = self.course, np.radians(centres)
            east, north = (
                weight * east + (1 - weight) * np.sin(radians),
                weight * north + (1 - weight) * np.cos(radians),
            )
            proposals = np.degrees(np.arctan2(east, north)) + shrinkage * (proposals - centres)
        return self._rounded((self._rounded(proposals) - self.start) % TURN + self.start)

    def restore_interval(
        self, centres: Floats, lower: Floats, upper: Floats, observed: Floats, level: float
    ) -> tuple[Floats, Floats]:
        """Give the arc around the fill. It may pass north, as 340 to 380 does, and is at most one turn."""
        fills = self.restore(centres, centres, observed)
        margins = np.array([centres - lower, upper - centres])
        if self.course is not None:
            margins = np.where(self.course.spread > 0, ndtri((1 + level) / 2) * self.course.spread, margins)
        margins = np.minimum(margins, TURN / 2)
        return fills - margins[0], fills + margins[1]


def emptiest_direction(values: Floats) -> float:
    """Find the direction with the fewest values near it, by a von Mises kernel that is about 30° wide."""
    counts = np.bincount((values % TURN // 10).astype(int) % len(_CUTS), minlength=len(_CUTS))
    return float(_CUTS[np.argmin(np.exp(4 * np.cos(np.radians(_CUTS[:, None] - _CUTS))) @ counts)])


def course_of(sensors: list[Sensor], axis: Arrangement, cut: float) -> Course | None:
    """Interpolate the sensors that go all the way round. None if no sensor does."""
    east, north, weight, spread = np.zeros((4, len(axis.order)))
    course = Course(east, north, weight, spread, np.ones(len(axis.order)))
    for sensor in sensors:
        opened = (sensor.values - cut) % TURN
        if len(opened) < _FEWEST or np.sum(np.abs(np.diff(opened)) > TURN / 2) <= _CROSSINGS * len(opened):
            continue
        places = slice(None) if axis.units is None else axis.units == sensor.unit
        rows, times = axis.order[places], axis.positions[places]
        course.east[rows] = np.interp(times, sensor.times, np.sin(np.radians(sensor.values)))
        course.north[rows] = np.interp(times, sensor.times, np.cos(np.radians(sensor.values)))
        following = np.searchsorted(sensor.times, times).clip(1, len(opened) - 1)
        before, after = np.abs(times - sensor.times[[following - 1, following]])
        # For a random walk the harmonic mean is the equivalent distance. Past the ends, a drift adds to it.
        is_inside, nearest = (
            (sensor.times[0] <= times) & (times <= sensor.times[-1]),
            np.minimum(before, after),
        )
        distances = np.where(is_inside, 2 * before * after / np.maximum(before + after, 1), 4 * nearest)
        course.weight[rows] = np.exp(-distances / _MEMORY)
        lags = _LAGS[len(opened) > 4 * _LAGS]
        course.spread[rows] = np.interp(distances, lags, [_interpolation_error(opened, lag) for lag in lags])
        course.shrinkage[rows] = np.interp(distances, lags, [_shrinkage(opened, lag) for lag in lags])
    return course if course.weight.any() else None


def _shrinkage(opened: Floats, lag: int) -> float:
    along = np.abs(opened[lag:] - opened[:-lag])
    return (
        float(np.linalg.norm(np.minimum(along, TURN - along)) / np.linalg.norm(along)) if along.any() else 1.0
    )


def _interpolation_error(angles: Floats, lag: int) -> float:
    """Return the root mean square error of taking each angle as the middle of those `lag` on either side."""
    vectors = np.exp(1j * np.radians(angles))
    errors = np.angle(vectors[lag:-lag] * np.conj(vectors[: -2 * lag] + vectors[2 * lag :]), deg=True)
    return float(np.sqrt(np.mean(errors**2)))
