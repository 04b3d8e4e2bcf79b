"""Least squares for the core G of U G V', given the bases."""

import numpy as np
from scipy import linalg, sparse

from subspan.arrays import TINY, Floats, Integers

_CHUNK = 4_000_000  # A temporary array holds at most this many numbers.
_RIDGE = 1e-10  # This share of the largest diagonal entry exceeds the rounding error of a Cholesky factor.


def least_squares_core(
    rows: Integers, columns: Integers, values: Floats, row_basis: Floats, column_basis: Floats
) -> Floats:
    """Minimise Σ (value − u_row' G v_column)² without forming the design matrix.

    Let C be the matrix of counts, and let `outer` take each row's outer product with itself. Then the matrix
    of the normal equations is outer(U)' C outer(V), reshaped. A tiny ridge picks the smallest core where the
    data do not determine it.
    """
    shape = (len(row_basis), len(column_basis))
    height, width = row_basis.shape[1], column_basis.shape[1]
    counts = sparse.csr_array((np.ones(len(values)), (rows, columns)), shape=shape)
    (row_pairs, row_places), (column_pairs, column_places) = _pairs(height), _pairs(width)
    column_outer = column_basis[:, column_pairs[0]] * column_basis[:, column_pairs[1]]
    packed = np.zeros((len(row_pairs[0]), len(column_pairs[0])))
    step = max(1, _CHUNK // max(packed.shape))
    for start in range(0, shape[0], step):
        part = row_basis[start : start + step]
        sums = np.asarray(counts[start : start + step] @ column_outer)
        packed += (part[:, row_pairs[0]] * part[:, row_pairs[1]]).T @ sums
    gram = np.empty((height, width, height, width))
    for index, places in enumerate(row_places):
        gram[index] = packed[places].take(column_places, axis=1).transpose(1, 0, 2)
    square = gram.reshape(height * width, -1)
    square.flat[:: len(square) + 1] += _RIDGE * square.diagonal().max() + TINY
    moments = row_basis.T @ (sparse.coo_array((values, (rows, columns)), shape=shape) @ column_basis)
    factor = linalg.cho_factor(square.T, lower=True, overwrite_a=True, check_finite=False)
    return np.asarray(linalg.cho_solve(factor, moments.ravel(), check_finite=False)).reshape(height, width)


def _pairs(size: int) -> tuple[tuple[Integers, Integers], Integers]:
    """Return the distinct entries of a symmetric matrix, and each entry's position among them."""
    first, second = np.triu_indices(size)
    places = np.empty((size, size), np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return (first, second), places
