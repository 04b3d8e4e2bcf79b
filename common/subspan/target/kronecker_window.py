"""The Kronecker model's posterior on one rectangle of the matrix."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from subspan.arrays import Booleans, Floats, Integers
from subspan.target.covariances import P
from subspan.target.kronecker_weights import cholesky
from subspan.target.sample import Sample

_STEPS, _TOLERANCE = 200, P("CGT", 2e-2)
_EXACT = 500  # up to this many cells are solved directly
_NEIGHBOURS = 120


@dataclass(frozen=True)
class Span:
    """A run of lines from `start`: those that it answers for (`core`), and a margin around them.

    Attributes:
        terms: Each term's covariance on the lines.
        vectors: The eigenvectors of the terms' sum, which nearly diagonalise each of them.
        spectra: Each term's variance along those vectors.
    """

    core: slice
    start: int
    terms: Floats
    vectors: Floats
    spectra: Floats

    @classmethod
    def of(cls, core: slice, start: int, terms: Floats) -> "Span":
        vectors = np.linalg.eigh(terms.sum(axis=0))[1]
        return cls(core, start, terms, vectors, np.maximum(((terms @ vectors) * vectors).sum(axis=1), 0))

    @property
    def size(self) -> int:
        return len(self.vectors)

    @property
    def inner(self) -> slice:
        return slice(self.core.start - self.start, self.core.stop - self.start)

    def owns(self, lines: Integers) -> Booleans:
        return np.asarray((lines >= self.core.start) & (lines < self.core.stop))


class Window:
    """The measurements in a rectangle, and solves with their covariance K + noise."""

    def __init__(self, rows: Span, columns: Span, sample: Sample, noise: float) -> None:
        first, last = np.searchsorted(sample.rows, [rows.start, rows.start + rows.size])
        across = sample.columns[first:last] - columns.start
        members = first + np.flatnonzero((across >= 0) & (across < columns.size))
        self.rows, self.columns = rows, columns
        self.cells = sample.rows[members] - rows.start, sample.columns[members] - columns.start
        self.values, self.noises = sample.values[members], noise / sample.repeats[members]

    def means(self) -> Floats:
        return self._spread(self._solve(self.values))[self.rows.inner, self.columns.inner]

    def contrast_variance(self, u: Floats, v: Floats) -> float:
        u, v = u[self.rows.core], v[self.columns.core]
        if not (u.any() and v.any()):
            return 0.0
        left, right = u @ self.rows.terms[:, self.rows.inner], v @ self.columns.terms[:, self.columns.inner]
        before = (left[:, self.rows.inner] @ u) @ (right[:, self.columns.inner] @ v)
        links = (left[:, self.cells[0]] * right[:, self.cells[1]]).sum(axis=0)
        return max(float(before - links @ self._solve(links, 1e-4)), 0.0)

    def variances(self, rows: Integers, columns: Integers) -> Floats:
        """Each cell's variance given the measurements nearest to its patch: exact for few, else a bound."""
        rows, columns = rows - self.rows.start, columns - self.columns.start
        left, right = self.rows.terms, self.columns.terms
        variances = (left[:, rows, rows] * right[:, columns, columns]).sum(axis=0)
        count = len(self.values)
        area = self.rows.size * self.columns.size * (1 if count <= _EXACT else _NEIGHBOURS / 2 / count)
        width = min(self.columns.size, int(max(np.sqrt(area), area / self.rows.size)) + 1)
        height = int(area / width) + 1
        patches = rows // height * self.columns.size + columns // width
        order = np.argsort(patches, kind="stable")
        for wanted in (
            np.split(order, np.flatnonzero(np.diff(patches[order])) + 1) if count and len(rows) else []
        ):
            near = np.arange(count)
            if count > _EXACT:
                down = np.abs(self.cells[0] + 0.5 - (rows[wanted[0]] // height + 0.5) * height) - height / 2
                across = np.abs(self.cells[1] + 0.5 - (columns[wanted[0]] // width + 0.5) * width) - width / 2
                near = np.argpartition(np.maximum(down, across), _NEIGHBOURS)[:_NEIGHBOURS]
            seen = self.cells[0][near], self.cells[1][near]
            factor = self._factor(near)
            for part in np.array_split(wanted, len(wanted) // 4096 + 1):
                links = (left[:, rows[part, None], seen[0]] * right[:, columns[part, None], seen[1]]).sum(
                    axis=0
                )
                whitened = solve_triangular(factor, links.T, trans="T", check_finite=False)
                variances[part] -= np.square(whitened).sum(axis=0)
        return np.asarray(np.maximum(variances, 0))

    def _factor(self, members: Integers) -> Floats:
        rows, columns = (lines[members].astype(np.uint32) for lines in self.cells)
        return cholesky(self.rows.terms, self.columns.terms, rows, columns, self.noises[members])

    def _as_matrix(self, cells: Floats) -> Floats:
        matrix = np.zeros((self.rows.size, self.columns.size))
        matrix[self.cells] = cells
        return matrix

    def _spread(self, cells: Floats) -> Floats:
        """K times the cells, over the whole rectangle: two small products a term."""
        return np.asarray((self.rows.terms @ (self._as_matrix(cells) @ self.columns.terms)).sum(axis=0))

    def _solve(self, right_side: Floats, tolerance: float = _TOLERANCE) -> Floats:
        """Conjugate gradients, preconditioned as if the measurements were spread evenly over every cell."""
        if not right_side.any():
            return right_side
        if len(right_side) <= _EXACT:
            factor = self._factor(np.arange(len(right_side)))
            half = solve_triangular(factor, right_side, trans="T", check_finite=False)
            return np.asarray(solve_triangular(factor, half, check_finite=False))
        gains, left, right = self._gains(), self.rows.vectors, self.columns.vectors
        solution, direction, residual, size = np.zeros_like(right_side), 0 * right_side, right_side, 1.0
        for step in range(_STEPS):
            scaled = (left @ (left.T @ self._as_matrix(residual) @ right * gains) @ right.T)[self.cells]
            previous, size = size, float(residual @ scaled)
            if step and size < tolerance**2 * float(solution @ right_side):
                break
            direction = scaled + size / previous * direction
            product = self._spread(direction)[self.cells] + self.noises * direction
            length = size / float(direction @ product)
            solution, residual = solution + length * direction, residual - length * product
        return solution

    def _gains(self) -> Floats:
        """1 / (rate · variance + noise) along each pair of vectors. What the gaps leave unknown acts as noise."""
        variances = self.rows.spectra.T @ self.columns.spectra
        rate, noise = len(self.values) / variances.size, float(self.noises.mean())
        effective = noise + (1 - rate) * variances.mean()
        for _ in range(12):
            effective = noise + (1 - rate) * np.mean(variances / (1 + rate * variances / effective))
        return np.asarray(1 / (rate * variances + effective))
