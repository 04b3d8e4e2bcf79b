"""Lays a sample out as a (slots, channels) array, and sorts the channels into groups.

`TimeGrid` gives each row an evenly spaced slot of time, and leaves an empty slot for each absent time.
Channels with enough values are then `grouped` to be modelled together. The others are filled `from_peers`.
"""

from dataclasses import dataclass

import numpy as np

from subspan.arrays import TINY, Booleans, Floats, Integers
from subspan.data.times.ordering import Arrangement

WIDEST = 24
"""The largest number of channels in a group. A group's cost grows with the square of its width."""

SLOTS_PER_CHANNEL = 6
"""The slots that a group needs for each channel, to learn the covariance between its channels."""

_MAX_SLOTS_PER_ROW = 3  # The longest breaks are cut until the grid is at most this many times the rows.
_LONGEST_BREAK = 400  # In slots. Little correlation survives a longer break, so the series starts afresh.
_SIDE_BY_SIDE = 150  # With this many times in common, the covariance between units can be learned.
# A cycle has closed hours if fewer than this share of its phases ever have a row, over at least 3 cycles.
_OPEN_SHARE, _CYCLES_TO_JUDGE = 0.9, 3
_COMPARED, _COMPARED_SLOTS = 480, 4096  # Grouping compares up to this many channels, on this many slots.
_FEWEST_VALUES, _LEAST_SHARE = 8, 0.02  # A channel needs this count and share of values to be modelled.


@dataclass(frozen=True)
class TimeGrid:
    """The layout in which cell (i, j) of the matrix lies in slot `slots[i]` and channel `channels[i] + j`.

    If the units of a panel have many times in common, they stand side by side, each in its own channels.
    Otherwise they follow one another in the same channels.

    Attributes:
        columns, width: The number of the matrix's columns, and of the grid's channels.
        depths: For each slot, how many slots precede it since its unit began or resumed.
        clock: Each slot's time, which gives its phase in a cycle.
        periods: The lengths of the calendar's cycles, in slots.
        units: Each slot's unit, if units follow one another.
    """

    slots: Integers
    channels: Integers
    columns: int
    width: int
    depths: Integers
    clock: Floats
    periods: tuple[float, ...]
    units: Integers | None

    @classmethod
    def of(cls, axis: Arrangement, columns: int) -> "TimeGrid":
        width = columns
        times, clock, periods = open_times(axis)
        rows, channels, units = np.arange(len(times)), np.zeros(len(times), int), axis.units
        if units is not None:
            shared, first, places = np.unique(times.round(), return_index=True, return_inverse=True)
            count = int(units.max()) + 1
            if len(shared) >= max(_SIDE_BY_SIDE, count / 4) and len(shared) * count <= 2 * len(times):
                rows, channels, width = places, units * width, count * width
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
            channels,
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
        return self.slots[rows], self.channels[rows] + columns


def _longest_step(steps: Floats, rows: int) -> float:
    """Return the longest step in time that is kept as empty slots. A longer one restarts the series."""
    ranked = np.sort(steps[steps <= _LONGEST_BREAK])
    too_long = ranked[np.cumsum(ranked) > _MAX_SLOTS_PER_ROW * rows]
    return float(max(too_long[0] - 1, 1)) if len(too_long) else _LONGEST_BREAK


def open_times(axis: Arrangement) -> tuple[Floats, Floats, tuple[float, ...]]:
    """Return the times, clock and periods without the phases that never have a row, such as weekends."""
    times, periods = axis.positions, axis.periods
    clock = times if axis.clock is None else axis.clock
    for place in range(len(periods)):
        period = round(periods[place])
        if abs(periods[place] - period) > 1e-6 or period * _CYCLES_TO_JUDGE > np.ptp(clock):
            continue
        cycles, phases = np.divmod(clock.round().astype(int), period)
        counts = np.unique(phases, return_counts=True)[1]
        if len(counts) < _OPEN_SHARE * period and np.median(counts) >= max(
            _CYCLES_TO_JUDGE, len(np.unique(cycles)) / 2
        ):
            times = clock = cycles * len(counts) + np.unique(phases, return_inverse=True)[1].astype(float)
            periods = (*periods[:place], *(later * len(counts) / period for later in periods[place:]))
    return times, clock, tuple(period for period in periods if period >= 2)


def are_modelled(values: Floats) -> Booleans:
    """Mark the channels that have enough values and are not constant. Gaps are NaN."""
    counts = np.isfinite(values).sum(axis=0)
    is_varied = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
    return np.asarray(is_varied & (counts >= max(_FEWEST_VALUES, _LEAST_SHARE * len(values))))


def interpolated(values: Floats) -> Floats:
    """Fill each gap with a straight line, as a first guess. An empty channel becomes zero."""
    result, slots = values.copy(), np.arange(len(values))
    for channel in result.T:
        gaps = np.isnan(channel)
        channel[gaps] = 0 if gaps.all() else np.interp(slots[gaps], slots[~gaps], channel[~gaps])
    return result


def grouped(values: Floats) -> list[Integers]:
    """Group the channels that move together, by halving along the Fiedler vector of squared correlations.

    This is the normalised cut of Shi and Malik (2000). `values` has no gaps.
    """
    widest, width = min(WIDEST, max(len(values) // SLOTS_PER_CHANNEL, 1)), values.shape[1]
    waiting = np.array_split(np.arange(width), -(-width // _COMPARED))
    done: list[Integers] = []
    while waiting:
        channels = waiting.pop()
        if (parts := -(-len(channels) // widest)) == 1:
            done.append(np.sort(channels))
            continue
        # Changes over a few slots show what moves together. The values would show only a common trend.
        changes = np.diff(values[: 3 * _COMPARED_SLOTS : 3, channels], axis=0)
        changes /= np.linalg.norm(changes, axis=0) + TINY
        affinities = np.square(changes.T @ changes) + 1e-9
        scales = affinities.sum(axis=0) ** -0.5
        fiedler = np.linalg.eigh(affinities * scales * scales[:, None])[1][:, -2] * scales
        waiting += np.split(channels[np.argsort(fiedler)], [len(channels) * (parts // 2) // parts])
    return done


def from_peers(values: Floats, peers: Floats) -> tuple[Floats, Floats]:
    """Return the means and variances of channels with few `values`, from the modelled channels `peers`.

    A channel is the mean of its peers plus an offset, which is normal about 0 and as variable as the peers'
    own offsets. Without peers, the prior is that of standardised values: a mean of 0 and a variance of 1.
    """
    common, between, within = np.zeros(len(values)), 1.0, 1.0
    if peers.shape[1] > 1:
        common = peers.mean(axis=1)
        departures = peers - common[:, None]
        inflation = (peers.shape[1] + 1) / (peers.shape[1] - 1)
        between = inflation * float(departures.mean(axis=0).var()) + TINY
        within = inflation * float(departures.var(axis=0).mean()) + TINY
    counts, highest = np.isfinite(values).sum(axis=0), np.fmax.reduce(values, axis=0)
    is_constant = (counts >= _FEWEST_VALUES) & (highest == np.fmin.reduce(values, axis=0))
    shrinkage = between / (within + counts * between)
    means = common[:, None] + shrinkage * np.nansum(values - common[:, None], axis=0)
    variances = within * np.where(is_constant, 1 / np.maximum(counts, 1), 1 + shrinkage)
    return np.where(is_constant, highest, means), variances
