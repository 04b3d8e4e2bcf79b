"""Append the rows of future times to a series or a panel, and to the container or file that it came from.

The new rows follow all the others, so every row of the input keeps its position. In a panel they go unit by
unit, in the order of the units' last rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Protocol, runtime_checkable

import numpy as np

from subspan.arrays import Integers
from subspan.data.observations import Observations
from subspan.data.times.continuing import later_times
from subspan.data.times.ordering import usual_step
from subspan.data.times.rows import TimedRows, timed_rows
from subspan.data.times.timeline import read_timeline
from subspan.errors import InputError
from subspan.wording import option

_FEWEST_TIMES = 6  # With fewer, no forecast can be tested on an earlier part of the series.
_MOST_GROWTH = 2  # A panel may gain at most this many rows for each that it has.


@dataclass(frozen=True)
class FutureRows:
    """The rows to append.

    Attributes:
        timed: The times and units of the input's rows.
        parents: For each new row, the last row of its unit.
        stamps: Each new row's time, in the input's type and spelling, and `moments` its date if it has one.
    """

    timed: TimedRows
    parents: Integers
    stamps: list[Any]
    moments: list[datetime | None]

    def continued(self, cells: Sequence[Any]) -> list[Any]:
        """Continue a field: with the new times, with a value that belongs to the unit, or else with None."""
        if self.is_time(cells):
            return self.stamps
        if self.timed.units is not None and self.is_fixed(cells):
            return [cells[parent] for parent in self.parents]
        return [None] * len(self.parents)

    def is_time(self, cells: Sequence[Any]) -> bool:
        return all(
            cell is not None and cell == stamp for cell, stamp in zip(cells, self.timed.stamps, strict=True)
        )

    def is_fixed(self, cells: Sequence[Any]) -> bool:
        """Tell whether a field has just one value in each unit."""
        units = [0] * len(cells) if self.timed.units is None else self.timed.units.tolist()
        return len(set(zip(units, map(str, cells), strict=True))) == len(set(units))


@runtime_checkable
class Extendable(Protocol):
    """The origin of an input that can be given back with more rows."""

    def with_rows(self, future: FutureRows, extended: Observations) -> object:
        """Return the origin of the `extended` matrix, which ends in the `future` rows."""


def with_future_rows(observations: Observations, horizon: int) -> tuple[Observations, FutureRows]:
    """Append `horizon` rows to each unit. They are empty, except in columns that give their time or unit."""
    future, annotations = _future_rows(observations, horizon), observations.annotations
    (height, width), count = observations.shape, len(future.parents)
    rows, columns, values = [observations.rows], [observations.columns], [observations.values]
    for column in np.flatnonzero(np.bincount(observations.columns, minlength=width) == height).tolist():
        if (known := _known_cells(observations, column, future)) is not None:
            rows.append(height + np.arange(count))
            columns.append(np.full(count, column))
            values.append(np.array(known, float))
    carried = tuple(
        each
        if each.cells is None
        else each._replace(
            cells=np.append(each.cells, np.fromiter(future.continued(list(each.cells)), object))
        )
        for each in annotations.carried
    )
    labels = observations.row_labels
    extended = Observations(
        np.concatenate(rows),
        np.concatenate(columns),
        np.concatenate(values),
        shape=(height + count, width),
        row_labels=labels and (*labels, *_later_labels(labels, future)),
        column_labels=observations.column_labels,
        annotations=replace(annotations, carried=carried, future_rows=count),
    )
    if isinstance(observations.origin, Extendable):
        extended = replace(extended, origin=observations.origin.with_rows(future, extended))
    return extended, future


def _future_rows(observations: Observations, horizon: int) -> FutureRows:
    timed = _times(observations)
    times = timed.timeline.times
    units = np.zeros(len(times), int) if timed.units is None else timed.units
    if (longest := int(np.bincount(units).max())) < max(_FEWEST_TIMES, horizon):
        raise InputError(
            f"A series of {longest:,} times is too short to look {horizon:,} ahead. It needs at least "
            f"{_FEWEST_TIMES} times, and as many as the {option('horizon')}."
        )
    order = np.lexsort((times, units))
    is_same = np.diff(units[order]) == 0
    distances = np.diff(times[order])[is_same]
    step = usual_step(distances[distances > 0], timed.timeline.periods)
    lasts = np.sort(order[np.append(~is_same, True)])
    if len(lasts) * horizon > _MOST_GROWTH * len(times):
        raise InputError(
            f"Most units are far shorter than {horizon:,} times. Give a smaller {option('horizon')}."
        )
    after = later_times(timed.stamps, timed.timeline, step, horizon)
    by_stamp = {stamp: after(stamp) for stamp in {timed.stamps[last] for last in lasts}}
    later = [time for last in lasts for time in by_stamp[timed.stamps[last]]]
    return FutureRows(
        timed, np.repeat(lasts, horizon), [time.stamp for time in later], [time.moment for time in later]
    )


def _times(observations: Observations) -> TimedRows:
    """Find the rows' times. Rows that are numbered, or have no labels, are taken as steps of time."""
    if (timed := timed_rows(observations)) is not None:
        return timed
    stamps, names = observations.row_labels or range(observations.shape[0]), observations.column_labels
    timeline, across = read_timeline(stamps), read_timeline(names or ())
    if across is not None and across.dated:
        raise InputError(
            f"{option('horizon')} appends rows, but the times run along the columns. Transpose the data."
        )
    if timeline is None or (np.diff(timeline.times) <= 0).any():
        raise not_a_series()
    return TimedRows(timeline, None, stamps, True)


def not_a_series() -> InputError:
    return InputError(
        f"{option('horizon')} is for a series or a panel, and these rows have no order in time. Label them "
        "with their times, or leave it out."
    )


def _known_cells(observations: Observations, column: int, future: FutureRows) -> list[Any] | None:
    """Continue a complete column of the matrix, if it holds the time or belongs to the unit."""
    own, values = observations.columns == column, np.full(observations.shape[0], np.nan)
    values[observations.rows[own]] = observations.values[own]
    cells = future.continued(values.tolist())
    return None if cells[0] is None else cells


def _later_labels(labels: Sequence[Any], future: FutureRows) -> list[Any]:
    if future.is_time(labels):
        if future.timed.units is not None:
            raise InputError(
                "A column was taken for the units of a panel, whose rows the times alone cannot label. "
                "Label the rows by both, or drop that column if this is one series."
            )
        return future.stamps
    if all(isinstance(label, tuple) for label in labels):
        parts = [future.continued(part) for part in zip(*labels, strict=True)]
        if any(part is future.stamps for part in parts):
            return list(zip(*parts, strict=True))
    # The time is in a column, so the labels only number or name the rows.
    steps = range(1, len(future.parents) + 1)
    if all(isinstance(label, int | np.integer) for label in labels):
        highest = int(max(labels))
        return [highest + step for step in steps]
    return [f"forecast {step}" for step in steps]
