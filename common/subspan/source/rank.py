"""Choose a matrix's rank from its data."""

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.factorization.als import fit_als
from subspan.factorization.cells import cell_folds
from subspan.factorization.factors import offset_of, ordered

_HIGHEST_SEARCHED = 64
_MOST_HELD_OUT = 100_000


def rank_limit(shape: tuple[int, int]) -> int:
    """A third of the smaller side: beyond it, a subspace says little to others and much about its site."""
    return max(1, min(shape) // 3)


def rank_of_complete(strengths: Floats, shape: tuple[int, int]) -> int:
    """Count the singular values above Gavish and Donoho's threshold for noise of unknown size."""
    aspect = min(shape) / max(shape)
    threshold = (0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43) * np.median(strengths)
    rounding = np.finfo(float).eps * max(shape) * strengths[0]
    return int(np.clip(np.count_nonzero(strengths > max(threshold, rounding)), 1, rank_limit(shape)))


def rank_of_partial(
    rows: Integers, columns: Integers, values: Floats, shape: tuple[int, int], seed: int
) -> int:
    """The lowest rank whose held-out error is within a standard error of the best.

    Fits of doubling rank are cut back to each lower rank, until one has room to spare.
    """
    held = cell_folds(rows, columns, max(5, len(values) // _MOST_HELD_OUT), seed) == 0
    if not 5 <= np.count_nonzero(held) < len(values):
        return 1
    centre = offset_of(values)
    training = rows[~held], columns[~held], values[~held] - centre
    identifiable = int(0.8 * len(training[2]) / sum(shape))
    limit = max(1, min(rank_limit(shape), _HIGHEST_SEARCHED, identifiable))
    best, least, width = 1, np.inf, 2
    while True:
        width = min(2 * width, limit)
        fit = fit_als(*training, shape, width)
        left, strengths, right = ordered(fit.left, fit.right, centre)
        estimates = np.cumsum(left[rows[held]] * strengths * right[columns[held]], axis=1)[:, :limit]
        losses = (values[held, None] - estimates) ** 2
        excess = losses - losses[:, [losses.mean(axis=0).argmin()]]
        # The last term keeps the solver's rounding from counting as structure in data without noise.
        slack = excess.std(axis=0) / np.sqrt(len(excess)) + 1e-6 * values.var()
        rank = int(np.argmax(excess.mean(axis=0) <= slack)) + 1
        error = losses[:, rank - 1].mean()
        if error < least:
            best, least = rank, error
        if width == limit or (rank < width and least < 0.9 * values.var()):
            return best
