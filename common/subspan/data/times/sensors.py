"""Split a series or a panel into the readings of each sensor, which is one column of one unit."""

from typing import NamedTuple

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.kinds import by_column
from subspan.data.observations import Observations
from subspan.data.times.ordering import Arrangement


class Sensor(NamedTuple):
    """One sensor's readings in the order of time.

    Attributes:
        positions: Where each reading is among the observations.
        places: Where each reading's row stands on the time axis.
        times: The time of each reading, in usual steps.
    """

    column: int
    unit: int
    positions: Integers
    places: Integers
    times: Floats
    values: Floats


def sensors_of(observations: Observations, axis: Arrangement, fewest: int = 1) -> list[Sensor]:
    """List the sensors with at least `fewest` readings, given the arrangement of the rows."""
    row_places, times, found = np.argsort(axis.order), axis.positions, []
    groups = by_column(observations.columns, np.arange(len(observations.values)), observations.shape[1])
    for column, positions in enumerate(groups):
        if len(positions) < fewest:
            continue
        places = row_places[observations.rows[positions]]
        if (places[1:] < places[:-1]).any():
            order = np.argsort(places, kind="stable")
            positions, places = positions[order], places[order]
        changes = places[:0] if axis.units is None else np.flatnonzero(np.diff(axis.units[places])) + 1
        edges = np.array([0, *changes, len(places)])
        for k in np.flatnonzero(np.diff(edges) >= fewest):
            own, at = positions[edges[k] : edges[k + 1]], places[edges[k] : edges[k + 1]]
            unit = 0 if axis.units is None else int(axis.units[at[0]])
            found.append(Sensor(column, unit, own, at, times[at], observations.values[own]))
    return found
