"""Ridge alternating least squares from a spectral start."""

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.factorization import als_kernels
from subspan.factorization.cells import LARGE, Lines, by_side
from subspan.factorization.factors import Fit, offset_of, ordered, products
from subspan.threads import over_ranges

MAXIMUM_SWEEPS = 100
_TOLERANCE = 5e-3
_PRECISION = 1e-9  # of float32 residuals, as a share of the values' mean square


def fit_als(
    rows: Integers,
    columns: Integers,
    values: Floats,
    shape: tuple[int, int],
    rank: int,
    start: tuple[Floats, Floats] | None = None,
) -> Fit:
    """Minimise Σ (value − a_row · b_column)² + ridge (|A|² + |B|²).

    The ridge is the noise variance over the factors' variance, as under a Gaussian prior, and follows the
    residuals down from sweep to sweep. `start` holds two factors to use instead of the spectral start.
    """
    scale = float(np.sqrt(values @ values / max(len(values), 1))) or 1.0
    by_row, by_column = by_side(rows, columns, values / scale, shape, np.float32)
    if start is None:
        noise, (left, right) = 0.5, _spectral_start(by_row, by_column, rank)
    else:
        some = slice(None, None, len(values) // LARGE + 1)
        residuals = values[some] - products(*start, rows[some], columns[some])
        noise = float(np.mean(residuals**2)) / scale**2 + _PRECISION
        length = np.sqrt(np.linalg.norm(start[0], axis=0) / scale + 1e-30)
        left, right = _balanced(_widened(start[0] / scale / length), _widened(start[1] * length), rank)
    freedom = max(len(values) - rank * (sum(shape) - rank), 0.3 * len(values), 1)
    converged = False
    for sweep in range(MAXIMUM_SWEEPS):
        ridge = float(noise * np.sqrt(rank))
        _refine(by_row, right, left, ridge)
        squares = _refine(by_column, left, right, ridge)
        left, right = _balanced(left, right, rank)
        previous, noise = noise, min(max(squares / freedom, _PRECISION), 1.0)
        if converged := sweep > 1 and abs(previous - noise) <= _TOLERANCE * noise + _PRECISION:
            break
    return Fit(
        left[:, :rank].astype(np.float64) * scale,
        right[:, :rank].astype(np.float64),
        "converged" if converged else "out of steps",
    )


def _padded(width: int) -> int:
    return -(-width // als_kernels.LANES) * als_kernels.LANES


def _widened(factor: Floats) -> Floats:
    wide = np.zeros((len(factor), _padded(factor.shape[1])), np.float32)
    wide[:, : factor.shape[1]] = factor
    return wide


def _refine(lines: Lines, fixed: Floats, moving: Floats, ridge: float) -> float:
    energy = np.einsum("il,il->l", fixed, fixed) / np.float32(len(fixed))

    def part(first: int, last: int) -> float:
        work = np.empty((4, fixed.shape[1]), np.float32)
        return als_kernels.refine(*lines, fixed, moving, energy, ridge, work, first, last)

    return sum(over_ranges(part, lines.size, len(lines.values) * fixed.shape[1]))


def _line_means(lines: Lines, fixed: Floats) -> Floats:
    """The sparse matrix times `fixed`, each line over its count, so that crowded lines do not take over."""
    out = np.zeros((lines.size, fixed.shape[1]), np.float32)
    over_ranges(
        lambda first, last: als_kernels.multiply(*lines, fixed, out, first, last),
        lines.size,
        len(lines.values) * fixed.shape[1],
    )
    counts = np.diff(lines.starts)
    out /= (counts + counts.mean() / 4 + 1e-3).astype(np.float32)[:, None]
    return out


def _gram_root(factor: Floats) -> tuple[Floats, Floats]:
    """R and its pseudo-inverse, where R'R = factor' factor, strongest direction first."""
    squares, vectors = np.linalg.eigh((factor.T @ factor).astype(np.float64))
    squares, vectors = squares[::-1], vectors[:, ::-1]
    alive = squares > 1e-7 * squares[0] + 1e-30
    lengths = np.sqrt(np.where(alive, squares, 1))
    return (vectors * (lengths * alive)).T, vectors * (alive / lengths)


def _spectral_start(by_row: Lines, by_column: Lines, rank: int) -> tuple[Floats, Floats]:
    """Zero, and the leading right singular vectors of the zero-filled matrix by a few power steps."""
    right: Floats = np.random.default_rng(0).standard_normal((by_column.size, _padded(rank + 4)), np.float32)
    for _ in range(3):
        right = _line_means(by_column, _line_means(by_row, right))
        right = right @ _gram_root(right)[1].astype(np.float32)
    start = _widened(right[:, :rank] * np.sqrt(by_column.size / np.sqrt(rank)))
    return np.zeros((by_row.size, _padded(rank)), np.float32), start


def _balanced(left: Floats, right: Floats, rank: int) -> tuple[Floats, Floats]:
    """The same product with orthogonal columns of equal length on both sides, which has the least penalty."""
    (left_root, left_inverse), (right_root, right_inverse) = _gram_root(left), _gram_root(right)
    turn_left, strengths, turn_right = np.linalg.svd(left_root @ right_root.T)
    strengths[rank:] = 0
    return (
        left @ (left_inverse @ turn_left * np.sqrt(strengths)).astype(np.float32),
        right @ (right_inverse @ turn_right.T * np.sqrt(strengths)).astype(np.float32),
    )


def leading_bases(
    rows: Integers,
    columns: Integers,
    values: Floats,
    shape: tuple[int, int],
    rank: int,
    guess: tuple[Floats, Floats] | None = None,
) -> tuple[Floats, Floats]:
    """The leading singular vectors of a fit to all the cells, perhaps from a `guess` at its factors."""
    offset = offset_of(values)
    width = min(rank + (offset != 0), *shape)
    if guess is not None:
        left, strengths, right = ordered(*guess, -offset)
        guess = (left * strengths)[:, :width], right[:, :width]
    fit = fit_als(rows, columns, values - offset, shape, width, guess)
    left, _, right = ordered(fit.left, fit.right, offset)
    return left[:, :rank], right[:, :rank]
