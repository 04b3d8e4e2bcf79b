"""The posterior of the Gaussian process, solved for one rectangle of the matrix at a time.

`partition` cuts the matrix into rectangles. A rectangle's *window* holds the measurements in and around it.
If those are y, with covariance K, then a cell with prior variance k₀ and covariances k with them has

    mean = k' K⁻¹ y,      variance = k₀ − k' K⁻¹ k.

These are equations 2.25 and 2.26 of Rasmussen and Williams (2006), Gaussian Processes for Machine Learning.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.estimation.models.gaussian_process.covariance import Covariance, cholesky
from subspan.estimation.models.sample import Sample
from subspan.factorization.cholesky import Cholesky
from subspan.factorization.compiling import kernel

_LONGEST_SIDE = 512  # A rectangle's covariance matrices are dense, which limits its height and width.
_REACH = 64  # A window looks for measurements up to this many rows or columns outside its rectangle.
# Variances are exact for up to 400 measurements. Beyond that, a patch of 60 uses the nearest 110. Empirical.
_EXACT, _PATCH, _NEIGHBOURS = 400, 60, 110
_MIN_SHARE_KEPT = 0.8  # If fewer of a window's cells are kept, a new factor costs less than `means_given`.
_BATCH = 4096  # The covariances of this many cells are held in memory at once.


class Rectangle(NamedTuple):
    rows: range
    columns: range

    def distances(self, rows: Integers, columns: Integers) -> Integers:
        """Count the rows or columns by which each cell lies outside. Inside, the result is 0 or less."""
        down = np.maximum(self.rows.start - rows, rows - self.rows.stop + 1)
        return np.maximum(down, np.maximum(self.columns.start - columns, columns - self.columns.stop + 1))

    def holds(self, rows: Integers, columns: Integers) -> Booleans:
        return self.distances(rows, columns) <= 0

    def nearest(self, rows: Integers, columns: Integers, count: int) -> Integers:
        """Return the sorted indices of the `count` cells that are inside or nearest."""
        return np.sort(np.argsort(self.distances(rows, columns), kind="stable")[:count])


def partition(
    whole: Rectangle, rows: Integers, columns: Integers, limit: int
) -> list[tuple[Rectangle, Integers]]:
    """Cut `whole` into rectangles of nearly, but at most, `limit` cells. Each comes with their indices."""
    done: list[tuple[Rectangle, Integers]] = []
    waiting = [(whole, np.flatnonzero(whole.holds(rows, columns)))]
    while waiting:
        rectangle, members = waiting.pop()
        side = int(len(rectangle.columns) > len(rectangle.rows))
        span, indices = rectangle[side], (rows, columns)[side][members]
        if (parts := -(-len(members) // limit)) > 1:
            place = len(members) * (parts // 2) // parts
            cut = int(np.clip(np.partition(indices, place)[place], span.start + 1, span.stop - 1))
        elif len(span) > _LONGEST_SIDE:
            cut = span[len(span) // 2]
        else:
            done.append((rectangle, members))
            continue
        for half, inside in (
            (range(cut, span.stop), indices >= cut),
            (range(span.start, cut), indices < cut),
        ):
            waiting.append(
                (
                    Rectangle(rectangle.rows, half) if side else Rectangle(half, rectangle.columns),
                    members[inside],
                )
            )
    return done


class Window:
    """Up to `count` measurements in and around a rectangle, with the covariances that they need."""

    def __init__(self, covariance: Covariance, sample: Sample, rectangle: Rectangle, count: int) -> None:
        edges = (edge for span in rectangle for edge in (span.start - _REACH, span.stop + _REACH))
        near = _cells_within(sample.rows, sample.columns, *edges)
        members = near[rectangle.nearest(sample.rows[near], sample.columns[near], count)]
        self.values, self.noises = sample.values[members], covariance.noise / sample.repeats[members]
        cells = [sample.positions(side)[members] for side in range(2)]
        # From here on, rows and columns are numbered from the window's top left corner.
        self.starts = [int(cells[side].min(initial=rectangle[side].start)) for side in range(2)]
        stops = [int(cells[side].max(initial=rectangle[side].stop - 1)) + 1 for side in range(2)]
        self.left, self.right = (
            covariance.terms(side, np.arange(self.starts[side], stops[side])) for side in range(2)
        )
        self.rows, self.columns = (cells[side] - self.starts[side] for side in range(2))
        self.core = Rectangle(
            *(range(span.start - at, span.stop - at) for span, at in zip(rectangle, self.starts, strict=True))
        )

    def means(self) -> Floats:
        return self._means(self._whole.solve(self.values))

    def means_given(self, sample: Sample, noise: float) -> Floats | None:
        """Return the means given new values for nearly all of this window's cells, or else None.

        The cells h that are left out get the values that make their part of K⁻¹y zero, which takes their
        influence away: y_h = −((K⁻¹)_hh)⁻¹ (K⁻¹ y₀)_h, where y₀ has zeros there. So K is not factored again.
        """
        width = sample.shape[1]
        own, cells = self.rows * width + self.columns, sample.rows * width + sample.columns
        places = np.minimum(np.searchsorted(own, cells), len(own) - 1)
        is_part = (own[places] == cells).all() and (self.noises[places] == noise / sample.repeats).all()
        if not is_part or len(cells) < _MIN_SHARE_KEPT * len(own):
            return None
        values, left_out = np.zeros(len(own)), np.setdiff1d(np.arange(len(own)), places)
        values[places] = sample.values
        if len(left_out):
            roots = self._whole.roots(1.0 * (left_out[:, None] == np.arange(len(own)))).astype(float)
            values[left_out] = -np.linalg.solve(roots @ roots.T, self._whole.solve(values)[left_out])
        return self._means(self._whole.solve(values))

    def _means(self, weights: Floats) -> Floats:
        """Compute Σ_t R_t X C_t on the rectangle, where X holds the `weights` K⁻¹y in the measured cells."""
        solution = np.zeros((self.left.shape[1], self.right.shape[1]))
        solution[self.rows, self.columns] = weights
        return np.asarray(
            (self.left[:, self.core.rows] @ solution @ self.right[:, :, self.core.columns]).sum(axis=0)
        )

    def contrast_variance(self, u: Floats, v: Floats) -> float:
        """Return the variance of u' Θ v, where u and v weigh the rectangle's rows and columns."""
        left, right = u @ self.left[:, self.core.rows], v @ self.right[:, self.core.columns]
        prior = (left[:, self.core.rows] @ u) @ (right[:, self.core.columns] @ v)
        cross = (left[:, self.rows] * right[:, self.columns]).sum(axis=0)
        return max(float(prior - cross @ self._whole.solve(cross)), 0.0)

    def variances(self, rows: Integers, columns: Integers) -> Floats:
        """Return the cells' variances: exact in a small window, and otherwise an upper bound."""
        rows, columns = rows - self.starts[0], columns - self.starts[1]
        variances = (self.left[:, rows, rows] * self.right[:, columns, columns]).sum(axis=0)
        limit, neighbours = (_EXACT, _EXACT) if len(self.values) <= _EXACT else (_PATCH, _NEIGHBOURS)
        for patch, _ in partition(self.core, self.rows, self.columns, limit) if len(self.values) else []:
            wanted = np.flatnonzero(patch.holds(rows, columns))
            if not len(wanted):
                continue
            near = patch.nearest(self.rows, self.columns, neighbours)
            factor = self._factor(near)
            others = self.rows[near].astype(np.uint32), self.columns[near].astype(np.uint32)
            for part in np.array_split(wanted, len(wanted) // _BATCH + 1):
                cells = rows[part].astype(np.uint32), columns[part].astype(np.uint32)
                cross = np.zeros((len(part), len(near)))
                _add_cross_covariance(self.left, self.right, *cells, *others, cross)
                variances[part] -= factor.quadratic_forms(cross)
        return np.asarray(np.maximum(variances, 0))

    @cached_property
    def _whole(self) -> Cholesky:
        return self._factor(slice(None))

    def _factor(self, members: Integers | slice) -> Cholesky:
        return cholesky(
            self.left, self.right, self.rows[members], self.columns[members], self.noises[members]
        )


@kernel
def _cells_within(
    rows: Integers, columns: Integers, top: int, bottom: int, left: int, right: int
) -> Integers:
    """Find the cells in a block by bisection within each of its rows. The cells are in row-major order."""
    starts = np.searchsorted(rows, np.arange(top, bottom + 1))
    found = []
    for row in range(bottom - top):
        own = columns[starts[row] : starts[row + 1]]
        for place in range(np.searchsorted(own, left), np.searchsorted(own, right)):
            found.append(starts[row] + place)
    return np.array(found, np.int64)


@kernel
def _add_cross_covariance(
    left: Floats,
    right: Floats,
    rows: Integers,
    columns: Integers,
    other_rows: Integers,
    other_columns: Integers,
    out: Floats,
) -> None:
    """Add the covariances between the cells and the other cells to `out`."""
    for term in range(len(left)):
        for a in range(len(rows)):
            row, column, out_row = left[term, rows[a]], right[term, columns[a]], out[a]
            for b in range(len(other_rows)):
                out_row[b] += row[other_rows[b]] * column[other_columns[b]]
