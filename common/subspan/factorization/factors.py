"""A low-rank matrix held as its factors."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.threads import over_ranges

_CHUNK = 100_000  # This many numbers fit in the processor's cache.
_DENSE_GAIN = 16  # BLAS computes a cell of the whole product about this much faster than a chosen cell.
_MOST_DENSE = 4_000_000  # The whole product is formed only up to this many cells.


def products(left: Floats, right: Floats, rows: Integers, columns: Integers) -> Floats:
    """Return the cells (rows[k], columns[k]) of `left @ right.T`, using bounded memory.

    Indices in the form that `np.ix_` makes give that whole block.
    """
    if rows.ndim == 2:
        return np.asarray(left[rows[:, 0]] @ right[columns[0]].T)
    if len(left) * len(right) <= min(_DENSE_GAIN * len(rows), _MOST_DENSE):
        return np.asarray((left @ right.T)[rows, columns], np.float64)
    out = np.empty(len(rows))
    step = _CHUNK // max(left.shape[1], 1) + 1
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)

    def fill(first: int, last: int) -> None:
        for start in range(first, last, step):
            part = slice(start, min(start + step, last))
            out[part] = np.einsum("kl,kl->k", left.take(rows[part], 0), right.take(columns[part], 0))

    over_ranges(fill, len(rows), len(rows) * left.shape[1])
    return out


@dataclass(frozen=True)
class Factorization:
    """The matrix `left @ right.T`, and why its solver stopped."""

    left: Floats
    right: Floats
    stopped: Literal["converged", "out of steps"]

    def at(self, rows: Integers, columns: Integers) -> Floats:
        return products(self.left, self.right, rows, columns)


def ordered(left: Floats, right: Floats, offset: float) -> tuple[Floats, Floats, Floats]:
    """Return the singular value decomposition U, s, V of offset + `left @ right.T`."""
    left, left_root = np.linalg.qr(np.column_stack([np.full(len(left), offset), left]))
    right, right_root = np.linalg.qr(np.column_stack([np.ones(len(right)), right]))
    left_rotation, singular_values, right_rotation = np.linalg.svd(
        left_root @ right_root.T, full_matrices=False
    )
    return left @ left_rotation, singular_values, right @ right_rotation.T


def offset_of(values: Floats) -> float:
    """Return the constant to subtract from the values before a fit.

    A large mean costs precision, and a ridge pulls sparse rows towards zero. But centring can add one to the
    rank, which is worth its noise only if the mean is more than half a standard deviation from zero. That is
    empirical.
    """
    mean = float(values.mean())
    return mean if abs(mean) > values.std() / 2 else 0.0
