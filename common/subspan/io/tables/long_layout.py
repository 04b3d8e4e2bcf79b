"""Where a long table's cells were, and the way back into them."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.blocks import Completed
from subspan.io.tables.fills import block_mask, rounded_blocks
from subspan.io.tables.folding import Folded
from subspan.io.tables.long_fields import Roles
from subspan.io.tables.sheet import Added, Edit, Sheet, edited_lines
from subspan.io.tables.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class LongLayout:
    """`lines[k]` of the table is cell `cells[k]` of the flattened matrix, and holds `values[k]` or NaN.

    Attributes:
        limited: Which lines hold a limit, such as "<0.5".
        known: For the rows and for the columns, the fields that a label determines, with each label's cell.
        folded: How a timestamp was folded into the rows and columns, if it was.
    """

    table: Table
    header: int | None
    roles: Roles
    lines: Integers
    cells: Integers
    values: Floats
    limited: Booleans
    known: tuple[dict[int, list[Any]], dict[int, list[Any]]]
    decimal: str
    folded: Folded | None = None

    @property
    def names(self) -> dict[int, str]:
        return {} if self.header is None else self.table.line(self.header)

    def sheet(self, result: Completed, *, verbatim: bool) -> Sheet:
        """The file's lines with their gaps filled, and a line for each cell that it lacks."""
        height, width = result.observations.shape
        absent = height * width - len(np.unique(self.cells))
        shape = (len(self.table.widths) + absent + 1, self._width)
        lines = edited_lines(self.table, self._edits(result), self._width)
        fields = [self.roles.value]
        if not verbatim:
            fields = [] if self.limited.any() else fields
            return Sheet(self._plain(lines), shape, True, fields, long=True, filled_fields=fields)
        filled = fields if absent or np.isnan(self.values).any() else []
        return Sheet(lines, shape, self.header is not None, fields, True, 0, filled, self._edits(result))

    @property
    def _width(self) -> int:
        return max(
            int(self.table.widths[self.lines].max()), self.roles.value + 1, max(self.names, default=0) + 1
        )

    def _edits(self, result: Completed) -> Iterator[Edit]:
        """A new line comes before a change to the line that it precedes."""
        yield from heapq.merge(
            self._absent_lines(result), self._gaps(result), key=lambda edit: (edit.line, not edit.added)
        )

    def _gaps(self, result: Completed) -> Iterator[Edit]:
        gaps = np.flatnonzero(np.isnan(self.values) & ~self.limited)
        values, order = np.full(len(gaps), np.nan), np.argsort(self.cells[gaps])
        cells = self.cells[gaps[order]]
        for block, _ in rounded_blocks(result) if gaps.size else ():
            offset = block.start * block.filled.shape[1]
            within = slice(*np.searchsorted(cells, [offset, offset + block.filled.size]))
            values[order[within]] = block.filled.ravel()[cells[within] - offset]
        field, kept = (self.roles.value,), ~np.isnan(values)
        for line, value in zip(self.lines[gaps[kept]].tolist(), values[kept].tolist(), strict=True):
            yield Edit(line, field, (value,))

    def _absent_lines(self, result: Completed) -> Iterator[Edit]:
        present, (by_row, by_column) = np.unique(self.cells), self.known
        height, width = result.observations.shape
        fields, end = (*by_row, *by_column, self.roles.value), int(self.lines[-1]) + 1
        row_cells, column_cells = (
            list(zip(*known.values(), strict=True)) or [()] * size
            for known, size in ((by_row, height), (by_column, width))
        )
        for block, _ in rounded_blocks(result) if len(present) < height * width else ():
            absent = ~block_mask(present, block.start, block.filled.shape) & ~np.isnan(block.filled)
            rows, columns = np.nonzero(absent)
            rows += block.start
            cells = [
                (*row_cells[row], *column_cells[column], value)
                for row, column, value in zip(
                    rows.tolist(), columns.tolist(), block.filled[absent].tolist(), strict=True
                )
            ]
            if self.folded is None:
                yield from (Edit(end, fields, line, True) for line in cells)
                continue
            for at, before, stamp in self.folded.new_lines(rows, columns):
                line = int(self.lines[before]) if before < len(self.lines) else end
                yield Edit(line, (*stamp, *fields), (*stamp.values(), *cells[at]), True)

    def _plain(self, lines: Iterator[list[Any]]) -> Iterator[list[Any]]:
        """The header and the lines of measurements, with their values as numbers."""
        yield self._names()
        field, at, number = self.roles.value, 0, -1
        for line in lines:
            if isinstance(line, Added):
                yield line
                continue
            number += 1
            if at < len(self.lines) and number == self.lines[at]:
                line += [None] * (field + 1 - len(line))
                if not np.isnan(self.values[at]):
                    line[field] = float(self.values[at])
                elif not self.limited[at] and not isinstance(line[field], float):
                    line[field] = None
                at += 1
                yield line

    def _names(self) -> list[Any]:
        if self.header is not None:
            return list(map(self.names.get, range(self._width)))
        names = [f"field_{field + 1}" for field in range(self._width)]
        if len(self.roles.rows + self.roles.columns) == 2 and self.roles.rows != self.roles.columns:
            names[self.roles.rows[0]], names[self.roles.columns[0]] = "row", "column"
        names[self.roles.value] = "value"
        return names
