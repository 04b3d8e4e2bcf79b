"""The offset from UTC of a row that is added to a series whose times state theirs."""

import contextlib
import zoneinfo
from collections import Counter
from datetime import timedelta

import numpy as np

from subspan.arrays import Integers
from subspan.io.tables.timestamps import as_moment

_MOST_WITNESSES = 200  # This many lines are enough to tell time zones apart.


def local_offsets(
    new: Integers, inherited: Integers, clock: Integers, offsets: Integers, stated: str | None
) -> Integers:
    """Return the offset that was in force at each of the local times `new`.

    It comes from the time zone that the file has `stated`, or else from the majority of the zones that agree
    with the file's own `clock` and `offsets`. If the file shows no change of the clocks, or no zone agrees
    with it, the result is `inherited`, which has the offset of the line before each new row.
    """
    order = np.argsort(clock, kind="stable")
    changes = np.flatnonzero(np.diff(offsets[order]))[: _MOST_WITNESSES // 2]
    if stated is None and not len(changes):
        return inherited
    witnesses = order[np.r_[changes, changes + 1, 0 : len(order) : 1 + len(order) // _MOST_WITNESSES]]
    zones = []
    for name in [stated] if stated else sorted(zoneinfo.available_timezones()):
        with contextlib.suppress(KeyError, ValueError, OSError):
            zone = zoneinfo.ZoneInfo(name)
            if all(_offset(zone, int(clock[line])) == offsets[line] for line in witnesses):
                zones.append(zone)
    if not zones:
        return inherited
    times, places = np.unique(new, return_inverse=True)
    votes = (Counter(_offset(zone, time) for zone in zones) for time in times.tolist())
    return np.array([vote.most_common(1)[0][0] for vote in votes], np.int64)[places]


def _offset(zone: zoneinfo.ZoneInfo, clock: int) -> int:
    return (zone.utcoffset(as_moment(clock, None)) or timedelta()) // timedelta(microseconds=1)
