"""The compiled loops of alternating least squares, against the same steps in NumPy."""

import numpy as np
import pytest

from subspan.factorization.als import _refine, _row_means
from subspan.factorization.cells import by_side


@pytest.fixture(params=[8, 24])
def problem(request):
    """Row i has i cells, which covers every remainder of the loop that takes four cells at a time."""
    random, rows = np.random.default_rng(0), np.repeat(np.arange(14), np.arange(14))
    columns, values = random.integers(30, size=len(rows)), random.normal(size=len(rows))
    fixed, moving = (random.normal(size=(size, request.param)).astype(np.float32) for size in (30, 14))
    cells = [(fixed[columns[rows == row]].astype(float), values[rows == row]) for row in range(14)]
    return by_side(rows, columns, values, (14, 30), np.float32)[0], fixed, moving, cells


def test_a_sweep_minimises_each_rows_loss_over_two_preconditioned_directions(problem):
    matrix, fixed, moving, cells = problem
    ridge, expected, squares = 0.7, moving.astype(float), 0.0
    for solution, (design, values) in zip(expected, cells, strict=True):
        system = design.T @ design + ridge * np.eye(len(solution))
        residual = design.T @ values - system @ solution
        diagonal = len(values) * np.mean(fixed**2, axis=0) + ridge
        # Two steps of conjugate gradients find the minimum over this Krylov space.
        space = np.column_stack([residual / diagonal, system @ (residual / diagonal) / diagonal])
        step = space @ np.linalg.lstsq(space.T @ system @ space, space.T @ residual)[0]
        squares += np.sum((values - design @ solution) ** 2) - step @ residual
        solution += step
    assert _refine(matrix, fixed, moving, ridge) == pytest.approx(squares, abs=0.01)
    np.testing.assert_allclose(moving, expected, atol=1e-4)


def test_row_means_are_the_sparse_product_over_the_padded_counts(problem):
    matrix, fixed, _, cells = problem
    expected = [values @ design / (len(values) + 6.5 / 4 + 1e-3) for design, values in cells]
    np.testing.assert_allclose(_row_means(matrix, fixed), expected, atol=1e-5)
