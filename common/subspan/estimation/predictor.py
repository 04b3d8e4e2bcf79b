"""A fitted model applied to some rows. It answers for any of their cells, in the input's units."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.coding import ByRow, Measurements
from subspan.data.observations import Observations
from subspan.estimation.decoding import Decoder
from subspan.estimation.encoder import Encoder
from subspan.estimation.ensemble.mixture import Ensemble, IntervalKind, Mixture
from subspan.estimation.models.base import CellMoments
from subspan.estimation.models.rows import is_tall
from subspan.estimation.models.sample import Sample
from subspan.threads import serial_blas

_BLOCK_CELLS = 1_000_000  # This many cells are predicted at a time, to bound the memory.
_TALL_BLOCK_CELLS = 200_000  # A tall table's blocks are small enough to stay in the processor's cache.


class PredictedCells(NamedTuple):
    """Cells at the input's `rows` and `columns`, their `places` in the `mixture`, and their moments."""

    rows: Integers
    columns: Integers
    mixture: Mixture
    places: tuple[Integers, Integers]
    moments: CellMoments


class Predictor:
    """Cells are given as two flat arrays, or as rows of shape (n, 1) and flat columns for all their pairs."""

    def __init__(
        self, encoder: Encoder, ensemble: Ensemble, observations: Observations, sample: Sample | None
    ) -> None:
        self.encoder, self.decoder, self.observations = encoder, Decoder(encoder), observations
        self._ensemble, self._sample = ensemble, sample
        self._is_tall = encoder.row_wise and is_tall(observations.shape[0], encoder.variables.width)
        # Levels and power transforms need the variances anyway, so they are then kept for the intervals.
        is_transformed = any(member.plan.transform for member in ensemble.members)
        self._needs_spread = is_transformed or not encoder.variables.continuous.all()
        self._only_block: dict[bool, PredictedCells] = {}

    @cached_property
    def cells(self) -> Measurements:
        """The observations under the study's transform, followed by substitutes for the censored cells."""
        return self.encoder.transformed(self.observations)

    @cached_property
    def _cells_by_row(self) -> ByRow:
        return ByRow(self.cells)

    @cached_property
    def _observed_by_row(self) -> ByRow:
        return ByRow(
            Measurements(self.observations.rows, self.observations.columns, self.observations.values)
        )

    @cached_property
    def _whole_mixture(self) -> Mixture:
        if self._sample is not None:
            return self._ensemble.given(self._sample)
        return self._given(self.cells, self.observations.shape[0])

    def _given(self, cells: Measurements, height: int) -> Mixture:
        return self._ensemble.given(self.encoder.sample(self.encoder.variables.working(cells), height))

    def mixture_for(self, rows: Integers) -> tuple[Mixture, Integers]:
        """Return a mixture for these rows, and their places in it. A tall table is never held whole."""
        if not self._is_tall:
            places = self.encoder.row_places
            return self._whole_mixture, rows if places is None else places[rows]
        wanted, places = np.unique(rows, return_inverse=True)
        return self._given(self._cells_by_row.of(wanted), len(wanted)), places.reshape(rows.shape)

    def predict(self, rows: Integers, columns: Integers, *, spread: bool = False) -> PredictedCells:
        """Predict some cells. Set `spread` if their intervals will be wanted."""
        variables, owners = self.encoder.variables.expand(self.encoder.column_places[columns])
        with serial_blas():
            mixture, own = self.mixture_for(rows)
            places = (own, variables[None]) if rows.ndim == 2 else (own[owners], variables)
            moments = mixture.moments(*places, spread=spread or self._needs_spread)
        return PredictedCells(rows, columns, mixture, places, moments)

    def row_blocks(self, *, spread: bool = False) -> Iterator[tuple[slice, PredictedCells]]:
        """Predict all the rows, in blocks. A matrix that fits in one block is predicted only once."""
        height, width = self.observations.shape
        step = max(1, (_TALL_BLOCK_CELLS if self._is_tall else _BLOCK_CELLS) // width)
        spread = spread or self._needs_spread
        for start in range(0, height, step):
            rows = np.arange(start, min(start + step, height))
            block = self._only_block.get(spread) or self.predict(
                rows[:, None], np.arange(width), spread=spread
            )
            if step >= height:
                self._only_block[spread] = block
            yield slice(start, start + len(rows)), block

    def values(self, cells: PredictedCells, *, expected: bool) -> Floats:
        """Decode the cells' values. If `expected`, a binary cell gets its probability instead of a level."""
        columns = self.encoder.column_places[cells.columns]
        return self._with_carried(cells, self.decoder.values(columns, cells.moments, expected=expected))

    def interval(self, cells: PredictedCells, level: float, kind: IntervalKind) -> tuple[Floats, Floats]:
        margins = cells.mixture.margins(*cells.places, cells.moments, level, kind)
        columns = self.encoder.column_places[cells.columns]
        lower, upper = self.decoder.interval(columns, cells.moments, margins, level)
        return self._with_carried(cells, lower), self._with_carried(cells, upper)

    def filled(self) -> Floats:
        """Return the whole matrix, with the observed cells as they were and the gaps filled."""
        matrix = np.empty(self.observations.shape)
        for rows, block in self.row_blocks():
            matrix[rows] = self.with_observed(rows, self.values(block, expected=False))
        return matrix

    def with_observed(self, block: slice, values: Floats) -> Floats:
        """Put the observed cells back into a block of rows, and NaN into censored cells such as "<0.5"."""
        rows, columns, seen = self._observed_by_row.between(block.start, block.stop)
        cells, values = rows * values.shape[1] + columns, np.ascontiguousarray(values)
        if (cells[1:] <= cells[:-1]).any():
            cells, first, places = np.unique(cells, return_index=True, return_inverse=True)
            # Averaging the differences from the first value leaves a cell that was seen once unchanged.
            departures = np.bincount(places, seen - seen[first][places]) / np.bincount(places)
            is_as_first = (departures == 0) | np.isin(columns[first], list(self.encoder.text_columns))
            seen = np.where(is_as_first, seen[first], seen[first] + departures)
        censored = self.observations.annotations.censored
        censored = censored.where((block.start <= censored.rows) & (censored.rows < block.stop))
        values[censored.rows - block.start, censored.columns] = np.nan
        values.ravel()[cells] = seen
        return values

    def _with_carried(self, cells: PredictedCells, values: Floats) -> Floats:
        for position, own in self._carried.items():
            found = np.flatnonzero(cells.columns == position)
            values[..., found] = own[cells.rows if cells.rows.ndim == 2 else cells.rows[found]]
        return values

    @cached_property
    def _carried(self) -> dict[int, Floats]:
        """The numeric columns that are carried through unchanged, such as identifiers, by position."""
        observations, coding, found = self.observations, self.encoder.variables.coding, {}
        for position, column in enumerate(coding.columns if coding else ()):
            if column.kind == "carried":
                own = observations.columns == position
                found[position] = np.full(observations.shape[0], np.nan)
                found[position][observations.rows[own]] = observations.values[own]
        return found
