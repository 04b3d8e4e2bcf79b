"""Lay a sample's rows on evenly spaced slots of time, with an empty slot for each time that is absent."""

from dataclasses import dataclass

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.times.ordering import Arrangement

_MOST_SLOTS = 3  # for each row. The longest breaks are cut until the grid is no longer than this.
_LONGEST_BREAK = 400  # slots. Little is remembered across more, and the series starts afresh.
_SIDE_BY_SIDE = 150  # times, from which the covariance between units can be learned
# A cycle has closed hours if fewer than this share of them ever have a row, in at least 3 rounds of it.
_OPEN_SHARE, _FEWEST_CYCLES = 0.9, 3


@dataclass(frozen=True)
class Grid:
    """Cell (i, j) of the matrix lies in slot `slots[i]`, in lane `lanes[i] + j`.

    The units of a panel with many times in common stand side by side, each in its own lanes. Other units
    follow one another.

    Attributes:
        columns, width: How many columns the matrix has, and how many lanes the grid.
        depths: For each slot, how many slots precede it since its unit began or resumed.
        clock: Each slot's time, for the phase of a cycle.
        periods: The calendar's cycles, in slots.
        units: Each slot's unit, where units follow one another.
    """

    slots: Integers
    lanes: Integers
    columns: int
    width: int
    depths: Integers
    clock: Floats
    periods: tuple[float, ...]
    units: Integers | None

    @classmethod
    def of(cls, axis: Arrangement, columns: int) -> "Grid":
        width = columns
        times, clock, periods = _while_open(axis)
        rows, lanes, units = np.arange(len(times)), np.zeros(len(times), int), axis.units
        if units is not None:
            shared, first, places = np.unique(times.round(), return_index=True, return_inverse=True)
            count = int(units.max()) + 1
            if len(shared) >= max(_SIDE_BY_SIDE, count / 4) and len(shared) * count <= 2 * len(times):
                rows, lanes, width = places, units * width, count * width
                times, clock, units = shared, clock[first], None
        # Two rows that would fall in one slot take one each.
        steps = np.maximum(np.diff(times.round(), prepend=0), 1)
        is_start = np.zeros(len(times), bool) if units is None else np.diff(units, prepend=-1) != 0
        is_start[0] = True
        is_start |= steps > _longest_step(steps[~is_start], len(times))
        slots = np.cumsum(np.where(is_start, 1, steps).astype(int)) - 1
        every = np.arange(slots[-1] + 1)
        latest = np.searchsorted(slots, every, side="right") - 1
        depths = every - np.maximum.accumulate(np.where(is_start, slots, 0))[latest]
        clock = clock[latest] + every - slots[latest]
        return cls(
            slots[rows],
            lanes,
            columns,
            width,
            depths,
            clock,
            periods,
            None if units is None else units[latest],
        )

    def __len__(self) -> int:
        return len(self.depths)

    def cells(self, rows: Integers, columns: Integers) -> tuple[Integers, Integers]:
        return self.slots[rows], self.lanes[rows] + columns


def _longest_step(steps: Floats, rows: int) -> float:
    ranked = np.sort(steps[steps <= _LONGEST_BREAK])
    too_long = ranked[np.cumsum(ranked) > _MOST_SLOTS * rows]
    return float(max(too_long[0] - 1, 1)) if len(too_long) else _LONGEST_BREAK


def _while_open(axis: Arrangement) -> tuple[Floats, Floats, tuple[float, ...]]:
    """Times, clock and periods, without the hours or days at which there is never a row, such as weekends."""
    times, periods = axis.positions, axis.periods
    clock = times if axis.clock is None else axis.clock
    for place in range(len(periods)):
        period = round(periods[place])
        if abs(periods[place] - period) > 1e-6 or period * _FEWEST_CYCLES > np.ptp(clock):
            continue
        cycles, phases = np.divmod(clock.round().astype(int), period)
        counts = np.unique(phases, return_counts=True)[1]
        if len(counts) < _OPEN_SHARE * period and np.median(counts) >= max(
            _FEWEST_CYCLES, len(np.unique(cycles)) / 2
        ):
            times = clock = cycles * len(counts) + np.unique(phases, return_inverse=True)[1].astype(float)
            periods = (*periods[:place], *(later * len(counts) / period for later in periods[place:]))
    return times, clock, tuple(period for period in periods if period >= 2)
