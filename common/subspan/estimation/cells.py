"""A fitted target's answers for any of its cells, by the input's positions and in its units."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.coding import ByRow, Measurements
from subspan.estimation.decoding import Decoder
from subspan.estimation.ensemble.members import Moments
from subspan.estimation.ensemble.mixture import IntervalKind, Mixture
from subspan.estimation.tall import OtherRows
from subspan.estimation.target import PreparedTarget
from subspan.threads import serial_blas

_BLOCK_CELLS = 1_000_000
_TALL_BLOCK_CELLS = 200_000  # a tall table's blocks are small enough to stay in the processor's cache


class Asked(NamedTuple):
    """Cells by the input's `rows` and `columns`, and what the `mixture` says of them at its own `places`."""

    rows: Integers
    columns: Integers
    mixture: Mixture
    places: tuple[Integers, Integers]
    moments: Moments


class Cells:
    """Cells are two flat arrays; or rows of shape (n, 1) with flat columns, for all their pairs."""

    def __init__(self, target: PreparedTarget, mixture: Mixture) -> None:
        self.target, self.decoder, self._mixture = target, Decoder(target), mixture
        # Where variances come with the means anyway, they are kept for the intervals.
        self._has_spread = not target.variables.continuous.all() or any(m.warp for m in mixture.members)
        self._whole: dict[bool, Asked] = {}

    @cached_property
    def posterior(self) -> Mixture | OtherRows:
        target = self.target
        return OtherRows(target, self._mixture, ByRow(target.cells)) if target.is_tall else self._mixture

    @cached_property
    def _observed(self) -> ByRow:
        observations = self.target.observations
        return ByRow(Measurements(observations.rows, observations.columns, observations.values))

    def ask(self, rows: Integers, columns: Integers, *, spread: bool = False) -> Asked:
        target = self.target
        variables, owners = target.variables.expand(target.places[1][columns])
        with serial_blas():
            mixture, own = self.posterior.at(target.places[0][rows])
            places = (own, variables[None]) if rows.ndim == 2 else (own[owners], variables)
            return Asked(
                rows, columns, mixture, places, mixture.moments(*places, spread=spread or self._has_spread)
            )

    def row_blocks(self, *, spread: bool = False) -> Iterator[tuple[slice, Asked]]:
        """Whole rows, from the first to the last. A matrix that is one block is worked out only once."""
        height, width = self.target.observations.shape
        step = max(1, (_TALL_BLOCK_CELLS if self.target.is_tall else _BLOCK_CELLS) // width)
        spread = spread or self._has_spread
        for start in range(0, height, step):
            lines = slice(start, min(start + step, height))
            asked = self._whole.get(spread) or self.ask(
                np.arange(height)[lines, None], np.arange(width), spread=spread
            )
            if step >= height:
                self._whole[spread] = asked
            yield lines, asked

    def values(self, asked: Asked, *, expected: bool) -> Floats:
        columns = self.target.places[1][asked.columns]
        return self._with_carried(asked, self.decoder.values(columns, asked.moments, expected=expected))

    def interval(self, asked: Asked, level: float, kind: IntervalKind) -> tuple[Floats, Floats]:
        margins = asked.mixture.margins(*asked.places, asked.moments, level, kind)
        lower, upper = self.decoder.interval(
            self.target.places[1][asked.columns], asked.moments, margins, level
        )
        return self._with_carried(asked, lower), self._with_carried(asked, upper)

    def overlaid(self, lines: slice, values: Floats) -> Floats:
        """Whole rows of `values`, with the observed cells put back, and NaN for one such as "<0.5"."""
        rows, columns, seen = self._observed.between(lines.start, lines.stop)
        cells, annotations = rows * values.shape[1] + columns, self.target.observations.annotations
        values = np.ascontiguousarray(values)
        if (cells[1:] <= cells[:-1]).any():
            cells, first, places = np.unique(cells, return_index=True, return_inverse=True)
            # Averaging the departures from the first keeps a value that was seen once the same to the bit.
            departures = np.bincount(places, seen - seen[first][places]) / np.bincount(places)
            is_as_first = (departures == 0) | np.isin(columns[first], list(annotations.levels))
            seen = np.where(is_as_first, seen[first], seen[first] + departures)
        censored = annotations.censored
        censored = censored.where((lines.start <= censored.rows) & (censored.rows < lines.stop))
        values[censored.rows - lines.start, censored.columns] = np.nan
        values.ravel()[cells] = seen
        return values

    def _with_carried(self, asked: Asked, values: Floats) -> Floats:
        for position, own in self._carried.items():
            cells = np.flatnonzero(asked.columns == position)
            values[..., cells] = own[asked.rows if asked.rows.ndim == 2 else asked.rows[cells]]
        return values

    @cached_property
    def _carried(self) -> dict[int, Floats]:
        """The columns of numbers that are carried, such as identifiers."""
        observations, coding, found = self.target.observations, self.target.variables.coding, {}
        for position, column in enumerate(coding.columns if coding else ()):
            if column.kind == "carried":
                own = observations.columns == position
                found[position] = np.full(observations.shape[0], np.nan)
                found[position][observations.rows[own]] = observations.values[own]
        return found
