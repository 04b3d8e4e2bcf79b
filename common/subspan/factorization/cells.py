"""Operations on a list of observed cells: grouping them by row and by column, and dealing them into folds."""

from typing import NamedTuple

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.factorization.compiling import kernel
from subspan.threads import parallel_map

LARGE = 200_000
"""From this many cells on, work on them is worth a second thread."""


class CompressedRows(NamedTuple):
    """A sparse matrix in CSR form, in which a cell may repeat.

    Row i holds `values[k]` in column `others[k]`, for k from `starts[i]` to `starts[i + 1]`.
    """

    starts: Integers
    others: Integers
    values: Floats

    @property
    def size(self) -> int:
        return len(self.starts) - 1


def by_side(
    rows: Integers, columns: Integers, values: Floats, shape: tuple[int, int], dtype: type[np.floating]
) -> list[CompressedRows]:
    """Return the matrix and its transpose, by a counting sort that takes linear time."""

    def group(side: int) -> CompressedRows:
        own, other = (rows, columns) if side == 0 else (columns, rows)
        starts = np.zeros(shape[side] + 1, np.int64)
        np.cumsum(np.bincount(own, minlength=shape[side]), out=starts[1:])
        matrix = CompressedRows(starts, np.empty(len(own), np.int32), np.empty(len(own), dtype))
        _scatter(
            _plain(own, np.int64),
            _plain(other, np.int64),
            _plain(values, np.float64),
            starts.copy(),
            *matrix[1:],
        )
        return matrix

    return parallel_map(group, range(2), worthwhile=len(values) > LARGE)


def cell_folds(rows: Integers, columns: Integers, folds: int, seed: int) -> Integers:
    """Give each cell a pseudo-random fold. It depends only on the position, so repeats stay together."""
    state = rows.astype(np.uint64) << np.uint64(32)
    state += columns.astype(np.uint64)
    state += np.random.default_rng(seed).integers(2**63, dtype=np.uint64)
    # These are SplitMix64's multipliers, which spread each bit of the position over the whole word.
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        state *= np.uint64(multiplier)
        state ^= state >> np.uint64(29)
    return (state % np.uint64(folds)).astype(np.int16)


def _plain(array: np.ndarray, dtype: type[np.generic]) -> np.ndarray:
    """Return a contiguous read-only view, because Numba compiles a kernel again for each kind of array."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


@kernel
def _scatter(
    own: Integers, other: Integers, values: Floats, places: Integers, others: Integers, out: Floats
) -> None:
    for k in range(len(own)):
        place = places[own[k]]
        others[place] = other[k]
        out[place] = values[k]
        places[own[k]] = place + 1
