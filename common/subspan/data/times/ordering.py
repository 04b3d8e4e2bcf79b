"""Put an axis in the order in which the models see it, and measure the distances along it."""

import re
from dataclasses import dataclass

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.labels import label_keys, match_labels
from subspan.data.observations import Observations
from subspan.data.times.rows import timed_rows
from subspan.data.times.timeline import Timeline, read_timeline
from subspan.settings import SideName

_NUMBER = re.compile(r"[0-9]{1,18}")
_JITTER = 0.2  # Times that are all within this share of a step from a grid are moved onto it.
# A step within 0.5% of dividing a cycle exactly, into at most the minutes of a day, is made exact.
_OFF, _MOST_STEPS = 0.005, 1440


@dataclass(frozen=True, eq=False)
class Arrangement:
    """One axis as the models see it. Its arrays are in the models' order.

    Attributes:
        order: The input's position of each row or column.
        times: Where each lies, in steps of the usual distance between neighbours. None if that is not
            known, and they are then taken as evenly spaced.
        clock: The same in local time, which cycles follow.
        periods: The cycles that the calendar suggests, in steps.
        units: In a panel, the number of each row's unit. A unit's rows are together, in the order of time.
        timed: Whether the axis is known to be time. Otherwise only the values can show that order matters.
    """

    order: Integers
    times: Floats | None = None
    clock: Floats | None = None
    periods: tuple[float, ...] = ()
    units: Integers | None = None
    timed: bool = False

    @classmethod
    def plain(cls, size: int) -> "Arrangement":
        """Keep an axis in the order given, when nothing more is known about it."""
        return cls(np.arange(size))

    @property
    def positions(self) -> Floats:
        """The `times`, or 0, 1, 2, ... if there are none."""
        return np.arange(len(self.order), dtype=float) if self.times is None else self.times


def arrange(observations: Observations, side: SideName, study_labels: tuple[str, ...] | None) -> Arrangement:
    """Put one axis in order, and measure the distances along it."""
    if side == "rows" and (found := timed_rows(observations)) is not None:
        return _along(found.timeline, found.units, timed=True)
    labels, size = observations.axis(side), observations.shape[side == "columns"]
    timeline = read_timeline(labels) if labels is not None and size > 1 else None
    if timeline is not None and timeline.dated:
        return _along(timeline, None, timed=True)
    order = natural_order(observations.labels(side), size, study_labels)
    if timeline is not None:
        steps = np.diff(timeline.times[order])
        if (steps > 0).all() or (steps < 0).all():
            return _along(timeline, None, timed=False)
    return Arrangement(order)


def _along(timeline: Timeline, units: Integers | None, *, timed: bool) -> Arrangement:
    owners = np.zeros(len(timeline.times), int) if units is None else units
    order = np.lexsort((timeline.times, owners))
    distances = np.diff(timeline.times[order])[np.diff(owners[order]) == 0]
    step = usual_step(distances[distances > 0], timeline.periods)
    times, clock = ((values[order] - values.min()) / step for values in (timeline.times, timeline.clock))
    if np.abs(times - times.round()).max() < _JITTER:
        times, clock = times.round(), clock.round()
    periods = tuple(period / step for period in timeline.periods if period / step > 2)
    return Arrangement(order, times, clock, periods, None if units is None else units[order], timed)


def usual_step(distances: Floats, periods: tuple[float, ...]) -> float:
    """Take the median distance, or the shortest one if many times are absent from a grid of that step."""
    if not len(distances):
        return 1.0
    step, short = np.quantile(distances, [0.5, 0.1], method="lower").tolist()
    multiples = distances / short
    if 1.5 * short < step < 4.5 * short and np.mean(np.abs(multiples - multiples.round()) < _JITTER) > 0.9:
        step = short
    # Stamps that are a few seconds late make the step a little off, which would add up along the axis.
    for period in periods[:1]:
        if 1 <= (count := round(period / step)) <= _MOST_STEPS and abs(period / step / count - 1) < _OFF:
            # Weeks do not divide a year, and are exact as they are.
            return period / count if period == int(period) else float(step)
    return float(step)


def natural_order(
    labels: tuple[str, ...] | None, size: int, study_labels: tuple[str, ...] | None
) -> Integers:
    """Order the positions of an axis so that neighbours are most likely to be alike.

    Dates, times and numbered labels are sorted, and others follow the study. So shuffling a target's axis
    neither changes its result nor hides that it is smooth.
    """
    given = np.arange(size)
    if labels is None or size < 2:
        return given
    keys = label_keys(labels)
    order = _sorted(keys)
    if (
        order is None
        and study_labels is not None
        and (places := match_labels(labels, study_labels)).min() >= 0
    ):
        order = np.argsort(places)
    # An axis that mostly rises is in an order of its own, such as a day that runs from 5:00 to 1:00.
    if order is None or (size > 10 and np.mean(np.diff(np.argsort(order)) > 0) > 0.85):
        return given
    return order


def _sorted(keys: list[str]) -> Integers | None:
    try:
        return np.argsort([float(key) for key in keys], kind="stable")
    except ValueError:
        pass
    if len({_NUMBER.sub("", key) for key in keys}) > 1 and not all(map(_NUMBER.match, keys)):
        return None
    numbers = [[int(number) for number in _NUMBER.findall(key)] for key in keys]
    return np.array(sorted(range(len(keys)), key=lambda position: (numbers[position], keys[position])))
