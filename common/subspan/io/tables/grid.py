"""The regular steps of a series: the slot that a late stamp belongs to, and the slots that it lacks.

Times are whole numbers of microseconds here, or of whatever a series counts, such as months.
"""

import numpy as np

from subspan.arrays import Booleans, Integers
from subspan.data.times.timeline import goes_forward, weekdays

SECOND = 10**6
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
_CUSTOMARY = np.array(
    [
        *(count * unit for unit in (SECOND, MINUTE) for count in (1, 2, 3, 5, 6, 10, 15, 20, 30)),
        *(count * HOUR for count in (1, 2, 3, 4, 6, 8, 12, 24)),
    ]
)
_NEAR_CUSTOMARY = 0.15  # a typical step within this share of a customary one is that one
_FEWEST_TO_SNAP = 8  # stamps, since fewer could lie near a grid by chance
_ON_GRID = 0.9  # the share of stamps that must lie on the grid, or near it
_SINGLE_STEPS = 0.5  # the share of steps that must be one slot long, in a regular series
_MOST_ABSENT = 20  # slots for each one present. More is a slip in a year, or no regular series


def on_grid(times: Integers) -> Integers:
    """The times, with those that are slightly late or early moved to their slot.

    Slightly is up to a minute, or a twentieth of a long step, and never much more than a third of a step.

    >>> (on_grid(np.array([3, 61, 127, 180, 239, 302, 365, 424]) * SECOND) // SECOND).tolist()
    [0, 60, 120, 180, 240, 300, 360, 420]
    """
    distinct = np.unique(times)
    if len(distinct) < _FEWEST_TO_SNAP:
        return times
    # In a panel, the units' stamps for one slot lie close together, so the file's own order is tried too.
    for steps in (np.diff(distinct), np.abs(np.diff(times))):
        typical = np.median(steps)
        step = int(_CUSTOMARY[np.argmin(np.abs(_CUSTOMARY - typical) / _CUSTOMARY)])
        if abs(typical - step) <= _NEAR_CUSTOMARY * step and (found := _snapped(times, step)) is not None:
            return found
    return times


def usual_step(steps: Integers) -> int | None:
    """The step of a regular series, from the distances between its neighbours; None if it is not regular."""
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    if counts.sum() < 2:
        return None
    step = int(sizes[np.argmax(counts)])
    is_regular = counts.max() >= _SINGLE_STEPS * counts.sum()
    return step if is_regular and counts[sizes % step == 0].sum() >= _ON_GRID * counts.sum() else None


def absent_slots(times: Integers, units: Integers, most: int) -> tuple[Integers, Integers]:
    """The slots between each unit's first and last time that it lacks, and the place of the time before each.

    There are none if the series is not regular, or if there would be more than `most`.
    """
    order = np.lexsort((times, units))
    steps = np.diff(times[order]) * (np.diff(units[order]) == 0)
    none = np.empty(0, np.int64)
    if (step := usual_step(steps)) is None:
        return none, none
    counts = np.where(steps % step == 0, np.maximum(steps // step - 1, 0), 0)
    if counts.sum() > min(most, _MOST_ABSENT * len(times)):
        return none, none
    before = np.repeat(order[:-1], counts)
    places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return times[before] + (places + 1) * step, before


def is_scheduled(absent: Integers, present: Integers) -> Booleans:
    """Which absent times the series would have: not the weekends or nights that it always lacks."""
    seen, counts = np.unique(np.unique(present) % DAY, return_counts=True)
    scheduled = np.isin(absent % DAY, seen) | (np.mean(counts > 1) < 0.5)
    days, lacking = (np.unique(times // DAY).astype("datetime64[D]") for times in (present, absent))
    never = np.bincount(weekdays(lacking), minlength=7) > 1
    never[weekdays(days)] = False
    return np.asarray(scheduled & ~never[weekdays(absent.astype("datetime64[us]"))])


def is_skipped(absent: Integers, present: Integers) -> Booleans:
    """Which absent times without a zone lie in the one hour that a night in spring does not have."""
    hours, seen = absent // HOUR, np.unique(present // HOUR)
    is_alone = ~np.isin(hours, seen) & np.isin(hours - 1, seen) & np.isin(hours + 1, seen)
    return np.asarray(is_alone & goes_forward(absent.astype("datetime64[us]")))


def _snapped(times: Integers, step: int) -> Integers | None:
    phases, counts = np.unique(times % step, return_counts=True)
    is_exact = counts.max() >= _SINGLE_STEPS * len(times)
    tolerance = min(0.35 * step, max(MINUTE, step // 20))
    # Slots are on the hour, or else where most stamps are, such as at half past.
    middle = int(np.median(times % step)) // MINUTE * MINUTE
    for phase in [int(phases[np.argmax(counts)])] if is_exact else [0, middle]:
        errors = (times - phase + step // 2) % step - step // 2
        is_near = np.abs(errors) <= tolerance
        if is_near.mean() >= _ON_GRID:
            return np.asarray(times - errors * is_near)
    return None
