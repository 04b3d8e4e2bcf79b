"""Sum each unit's contribution to a private release: a matrix's projectors, or a row's outer product.

A contribution depends only on that unit and on public facts, and is bounded whatever the unit holds. A unit
that cannot be used contributes nothing, because an error would reveal that it is there.
"""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from subspan.arrays import Floats, Integers
from subspan.data.axes import Axes, Axis, axes_of, positions, require_fit
from subspan.data.labels import match_labels
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.factorization.embedding import orthonormal, resampled
from subspan.settings import SIDE_NAMES, Settings, SideName
from subspan.source.preparation import prepare
from subspan.source.subspaces import SolverName, matrix_bases
from subspan.wording import option

_SENSITIVITY = np.sqrt(5)
"""A row that is put between two others adds two terms A and B, and takes one, C, away. All are positive
semidefinite and of norm 1 or less, so ‖A + B − C‖² ≤ ‖A + B‖² + ‖C‖² ≤ 5."""

_BLOCK = 1_000_000  # This many cells are held in a dense array at a time.


class Totals(NamedTuple):
    """Sums over the units.

    Attributes:
        grams: A symmetric matrix for each shared side. One unit adds a Frobenius norm of at most 1.
        fill: The cells observed, in units of `capacity`. One unit's contribution is from 0 to 1.
        capacity: The most cells that one unit counts for.
    """

    grams: dict[SideName, Floats]
    fill: float
    capacity: int


class MatrixContribution(NamedTuple):
    bases: dict[SideName, Floats]
    observations: int
    fault: str | None = None


def matrix_contribution(
    matrix: Observations, axes: Axes, rank: int, settings: Settings, solver: SolverName, seed: int
) -> MatrixContribution:
    """Fit one matrix's bases on the public axes. All use the same seed, so that their order has no effect."""
    try:
        prepared = prepare(matrix, settings, "it")
        own = axes_of(prepared, settings)
        pair = matrix_bases(prepared, min(rank, *prepared.shape), settings, solver, seed)
        bases = {side: _placed(pair[SIDE_NAMES.index(side)], own[side], axes[side]) for side in axes}
    except (InputError, np.linalg.LinAlgError) as error:
        return MatrixContribution({}, 0, str(error))
    return MatrixContribution(bases, len(prepared.values))


def _placed(basis: Floats, own: Axis, public: Axis) -> Floats:
    if not np.isfinite(basis).all():
        raise InputError("Its fit did not give finite numbers.")
    places = positions(own, public)
    if places is None:
        return orthonormal(resampled(basis, public.size))
    # Labels that it lacks stay at zero, because filling them from other matrices would mix the units.
    placed = np.zeros((public.size, basis.shape[1]))
    placed[places[places >= 0]] = basis[places >= 0]
    return orthonormal(placed)


def matrix_totals(contributions: Iterable[MatrixContribution], axes: Axes, rank: int) -> Totals:
    """Sum U U' / √rank over the matrices. A projector of rank r has a Frobenius norm of √r."""
    sizes = [axis.size for axis in axes.values()]
    # The size of an unshared side is private, so the smallest size that suits the rank is used instead.
    capacity = sizes[0] * (sizes[1] if len(sizes) == 2 else 3 * rank)
    grams: dict[SideName, Floats] = {side: np.zeros((axis.size, axis.size)) for side, axis in axes.items()}
    fill, faults = 0.0, []
    for number, contribution in enumerate(contributions, 1):
        for side, basis in contribution.bases.items():
            grams[side] += basis @ basis.T / np.sqrt(rank)
        fill += min(contribution.observations / capacity, 1)
        if contribution.fault:
            faults.append(f"matrix {number}: {contribution.fault}")
    if faults:
        warnings.warn(f"{len(faults)} of the matrices were left out. The first is {faults[0]}", stacklevel=2)
    return Totals(grams, fill, capacity)


def row_totals(tables: Sequence[Observations], axis: Axis, settings: Settings) -> Totals:
    """Sum x x' over the rows, each scaled to length 1. This clips them without a bound taken from the data.

    A row with m of q cells shows each product x_j x_k with a probability that is (m - 1)/(q - 1) of that of a
    square x_j², so its diagonal is shrunk by that factor. Shrinking cannot raise its norm.
    """
    gram, fill = np.zeros((axis.size, axis.size)), 0.0
    for table in tables:
        placed = _unit_rows(table, column_places(table, axis, settings), axis.size, settings)
        seen = np.diff(placed.indptr)
        excess = (axis.size - seen) / max(axis.size - 1, 1)
        gram += (placed.T @ placed).toarray() - np.diag(placed.power(2).T @ excess)
        fill += placed.nnz / axis.size
    return Totals({"columns": gram}, fill, axis.size)


def column_places(table: Observations, axis: Axis, settings: Settings) -> Integers:
    """Return the position of each of the table's columns on the public `axis`, or -1 if it has none."""
    own = axes_of(table, settings)["columns"]
    if not table.gathered:
        require_fit({"columns": own}, {"columns": axis}, "the data", "the study")
        if (places := positions(own, axis)) is None:
            raise InputError(
                "Rows cannot be stretched to another size under privacy. Resize the images first."
            )
        return places
    if own.labels is None:
        return np.where(np.arange(own.size) < axis.size, np.arange(own.size), -1)
    if axis.labels is None:
        raise InputError(
            f"A long file's columns go by their labels. Declare them with {option('column_labels')}."
        )
    # Labels are matched one at a time, so that one row's label cannot change how the others are matched.
    return np.array([_place(label, axis.labels) for label in own.labels])


def _place(label: str, public: tuple[str, ...]) -> int:
    try:
        return int(match_labels([label], public)[0])
    except InputError:
        return -1


def leniently_transformed(values: Floats, settings: Settings) -> Floats:
    """Apply the study's transform. A value that it does not allow becomes NaN or infinite."""
    if settings.transform == "none":
        return values
    with np.errstate(all="ignore"):
        return np.log(values) if settings.transform == "log" else np.log1p(values)


def _unit_rows(table: Observations, places: Integers, size: int, settings: Settings) -> sparse.csr_array:
    """Put the rows on the public columns, average repeated cells, and scale each non-zero row to length 1."""
    values, columns = leniently_transformed(table.values, settings), places[table.columns]
    usable = np.isfinite(values) & (columns >= 0)
    if not usable.all():
        warnings.warn(
            f"{np.count_nonzero(~usable):,} of {len(usable):,} values were left out: their column is not one "
            "of the study's, or its transform does not allow them.",
            stacklevel=2,
        )
    cells, cell_of, repeats = np.unique(
        table.rows[usable] * size + columns[usable], return_inverse=True, return_counts=True
    )
    rows, columns = np.divmod(cells, size)
    # Halving keeps a mean of the largest numbers finite, and a row's scale is dropped anyway.
    means = np.bincount(cell_of, values[usable] / 2 / repeats[cell_of], len(cells)).astype(float)
    peaks = np.zeros(table.shape[0])
    np.maximum.at(peaks, rows, np.abs(means))
    means /= np.where(peaks > 0, peaks, 1)[rows]
    means /= np.sqrt(np.maximum(np.bincount(rows, means**2), 1))[rows]
    return sparse.csr_array((means, (rows, columns)), shape=(table.shape[0], size))


def concordance_totals(tables: Sequence[Observations]) -> Totals:
    """Sum s s' / (√5 ‖s‖²) over consecutive rows x and y in a random order, where s = sign(x − y).

    This serves a table in mixed units, whose means and scales are fitted across rows and so cannot be used.
    The mean of s s' is Kendall's rank correlation, which needs neither. For normal data that is (2/π) arcsin
    of the correlation, which has about the same leading directions.

    A random order of n + 1 rows is an order of n with the last inserted at random. The orders of two
    neighbouring tables can therefore be paired so that the sensitivity holds for every pair.
    """
    size, random = tables[0].shape[1], np.random.default_rng()
    gram = np.sum([chained_signs(table, random.permutation(table.shape[0])) for table in tables], axis=0)
    cells = sum(len(np.unique(table.rows * size + table.columns)) for table in tables)
    return Totals({"columns": gram}, cells / size, size)


def chained_signs(table: Observations, places: Integers) -> Floats:
    """Compute that sum with the rows at `places`. A gap has sign 0, and of repeats the last counts."""
    height, size = table.shape
    order = np.argsort(places[table.rows], kind="stable")
    rows, columns, values = places[table.rows[order]], table.columns[order], table.values[order]
    gram, step = np.zeros((size, size)), max(1, _BLOCK // size)
    for start in range(0, height - 1, step):
        cells = slice(*np.searchsorted(rows, [start, start + step + 1]))
        block = np.full((min(step + 1, height - start), size), np.nan)
        block[rows[cells] - start, columns[cells]] = values[cells]
        signs = (block[1:] > block[:-1]).astype(float) - (block[1:] < block[:-1])
        gram += signs.T @ (signs / np.maximum(np.abs(signs).sum(axis=1, keepdims=True), 1))
    return np.asarray(gram / _SENSITIVITY)
