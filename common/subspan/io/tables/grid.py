"""The regular grid of a series: which slot a late timestamp belongs to, and which slots are absent.

Times here are whole numbers of microseconds, or of whatever else a series counts, such as months.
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
_NEAR_CUSTOMARY = 0.15  # A typical step within this fraction of a customary step is taken to be it.
_FEWEST_TO_SNAP = 8  # Fewer timestamps than this could lie near a grid by chance.
_ON_GRID = 0.9  # The fraction of timestamps that must lie on or near the grid.
_SINGLE_STEPS = 0.5  # The fraction of a regular series' steps that must be one slot long.
_MOST_ABSENT = 20  # Absent slots per present one. More suggests a mistyped year or an irregular series.


def on_grid(times: Integers) -> Integers:
    """Move each time that is slightly late or early to its slot.

    The tolerance is a minute or a twentieth of the step, whichever is more, but at most 0.35 of the step.

    >>> (on_grid(np.array([3, 61, 127, 180, 239, 302, 365, 424]) * SECOND) // SECOND).tolist()
    [0, 60, 120, 180, 240, 300, 360, 420]
    """
    distinct = np.unique(times)
    if len(distinct) < _FEWEST_TO_SNAP:
        return times
    # In a panel, the units' timestamps for one slot lie close together, so the file's order is tried too.
    for steps in (np.diff(distinct), np.abs(np.diff(times))):
        typical = np.median(steps)
        step = int(_CUSTOMARY[np.argmin(np.abs(_CUSTOMARY - typical) / _CUSTOMARY)])
        if abs(typical - step) <= _NEAR_CUSTOMARY * step and (found := _snapped(times, step)) is not None:
            return found
    return times


def _usual_step(steps: Integers) -> int | None:
    """Return a series' step, given the distances between neighbours, or None if it is not regular."""
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    if counts.sum() < 2:
        return None
    step = int(sizes[np.argmax(counts)])
    is_regular = counts.max() >= _SINGLE_STEPS * counts.sum()
    return step if is_regular and counts[sizes % step == 0].sum() >= _ON_GRID * counts.sum() else None


def absent_slots(times: Integers, units: Integers, limit: int) -> tuple[Integers, Integers]:
    """Return the slots missing between each unit's first and last time, and the line before each.

    None are returned if the series is not regular, or if there would be more than `limit`.
    """
    order = np.lexsort((times, units))
    steps = np.diff(times[order]) * (np.diff(units[order]) == 0)
    none = np.empty(0, np.int64)
    if (step := _usual_step(steps)) is None:
        return none, none
    counts = np.where(steps % step == 0, np.maximum(steps // step - 1, 0), 0)
    if counts.sum() > min(limit, _MOST_ABSENT * len(times)):
        return none, none
    before = np.repeat(order[:-1], counts)
    places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return times[before] + (places + 1) * step, before


def is_scheduled(absent: Integers, present: Integers) -> Booleans:
    """Mark the absent times that the series should have, as opposed to weekends or nights that it skips."""
    seen, counts = np.unique(np.unique(present) % DAY, return_counts=True)
    scheduled = np.isin(absent % DAY, seen) | (np.mean(counts > 1) < 0.5)
    days, lacking = (np.unique(times // DAY).astype("datetime64[D]") for times in (present, absent))
    never = np.bincount(weekdays(lacking), minlength=7) > 1
    never[weekdays(days)] = False
    return np.asarray(scheduled & ~never[weekdays(absent.astype("datetime64[us]"))])


def is_skipped(absent: Integers, present: Integers) -> Booleans:
    """Mark the absent local times that fall in the hour lost when the clocks go forward."""
    hours, seen = absent // HOUR, np.unique(present // HOUR)
    is_alone = ~np.isin(hours, seen) & np.isin(hours - 1, seen) & np.isin(hours + 1, seen)
    return np.asarray(is_alone & goes_forward(absent.astype("datetime64[us]")))


def _snapped(times: Integers, step: int) -> Integers | None:
    phases, counts = np.unique(times % step, return_counts=True)
    is_exact = counts.max() >= _SINGLE_STEPS * len(times)
    tolerance = min(0.35 * step, max(MINUTE, step // 20))
    # Slots are on the hour, or else wherever most timestamps are, such as at half past.
    middle = int(np.median(times % step)) // MINUTE * MINUTE
    for phase in [int(phases[np.argmax(counts)])] if is_exact else [0, middle]:
        errors = (times - phase + step // 2) % step - step // 2
        is_near = np.abs(errors) <= tolerance
        if is_near.mean() >= _ON_GRID:
            return np.asarray(times - errors * is_near)
    return None
