"""A result as lines of cells, which any format for tables can write.

An estimate is rounded to the precision that its interval supports, and a level is spelled as in the input.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from subspan.data.blocks import Completed
from subspan.data.labels import label_text
from subspan.data.observations import Observations
from subspan.io.tables.fills import rounded_blocks, rounded_bounds, spelled
from subspan.io.tables.table import Table

CORNER = "row"


class Added(list[Any]):
    """A line that the input did not have."""


class Edit(NamedTuple):
    """New `cells` for some `fields` of a line or, if `added`, a new line to insert before it."""

    line: int
    fields: Sequence[int]
    cells: Sequence[Any]
    added: bool = False


@dataclass(frozen=True)
class Sheet:
    """A table to write. Its lines hold text, numbers, dates and None, and are generated lazily.

    Attributes:
        lines: The lines, including the header.
        shape: Upper bounds on the numbers of lines and fields.
        header: Whether the first line after any titles names the fields.
        value_fields: The fields that hold the matrix's numbers, as opposed to its levels.
        long: Whether a line is a cell of the matrix rather than a row.
        label_fields: In a plain table, how many of the first fields label the rows.
        filled_fields: Those of `value_fields` that have a gap to fill.
        edits: If the lines are the input's, their changes in order. A writer uses these or `lines`.
    """

    lines: Iterable[list[Any]]
    shape: tuple[int, int]
    header: bool
    value_fields: list[int]
    long: bool = False
    label_fields: int = 0
    filled_fields: Sequence[int] = ()
    edits: Iterable[Edit] | None = None

    def names_and_body(self) -> tuple[list[str], Iterator[list[Any]]]:
        """Return the header's texts, if there is a header, and the other lines padded to the full width."""
        lines, width = iter(self.lines), self.shape[1]
        names = ["" if name is None else label_text(name) for name in next(lines)] if self.header else []
        return names, (line + [None] * (width - len(line)) for line in lines)


def edited_lines(table: Table, edits: Iterable[Edit], width: int) -> Iterator[list[Any]]:
    """Yield every line of the table with its edits applied, and the added lines, `width` fields long."""
    lines = enumerate(table)
    number, line = next(lines)
    for edit in edits:
        while number < edit.line:
            yield line
            number, line = next(lines, (len(table.widths), []))
        target = Added([None] * width) if edit.added else line
        if len(target) < width:
            target += [None] * (max(edit.fields) + 1 - len(target))
        for field, cell in zip(edit.fields, edit.cells, strict=True):
            target[field] = cell
        if edit.added:
            yield target
    if number < len(table.widths):
        yield line
        yield from (line for _, line in lines)


def numeric_columns(observations: Observations) -> list[int]:
    """Return the columns that hold only numbers, with no levels and no censored values such as "<0.5"."""
    others = {*observations.annotations.levels, *observations.annotations.censored.columns.tolist()}
    return [column for column in range(observations.shape[1]) if column not in others]


def plain_rows(result: Completed) -> Iterator[list[Any]]:
    """Yield each row of the completed matrix as a list of cells."""
    for rows in rounded_blocks(result):
        yield from _cells(result.observations, rows.block.start, rows.block.filled).tolist()


def wide_sheet(result: Completed, corner: str = CORNER) -> Sheet:
    """Lay out a result as a plain wide table: the row's label, any carried columns, and the values."""
    observations = result.observations
    rows, columns = observations.labels("rows"), observations.labels("columns")
    height, width = observations.shape
    left: list[tuple[str, Any]] = [(corner, rows)] if rows is not None else []
    left += [(name, cells) for name, _, cells in observations.annotations.carried if cells is not None]

    def lines() -> Iterator[list[Any]]:
        if columns is not None:
            yield [name for name, _ in left] + list(columns)
        for position, row in enumerate(plain_rows(result)):
            yield [cells[position] for _, cells in left] + row

    shape = (height + (columns is not None), width + len(left))
    fields = [len(left) + column for column in numeric_columns(observations)]
    return Sheet(lines(), shape, columns is not None, fields, False, int(rows is not None), fields)


def interval_sheet(result: Completed, level: float) -> Sheet:
    """Lay out a line for each cell, with its value, its bounds and whether it was observed."""
    observations = result.observations
    height, width = observations.shape
    rows = observations.labels("rows") or range(height)
    columns = observations.labels("columns") or range(width)
    coded = list(observations.annotations.levels)

    def lines() -> Iterator[list[Any]]:
        yield ["row", "column", "value", "lower", "upper", "observed"]
        for block, held in rounded_blocks(result, level):
            parts = [_cells(observations, block.start, block.filled)]
            for bound in rounded_bounds(block):
                bound[:, coded] = np.nan
                parts.append(np.where(np.isnan(bound), np.array(None), bound))
            for index, row in enumerate(rows[block.start : block.start + len(held)]):
                cells = [part[index].tolist() for part in (*parts, held.view(np.int8))]
                yield from ([row, *cell] for cell in zip(columns, *cells, strict=True))

    fields = [2, 3, 4][len(numeric_columns(observations)) < width :]
    return Sheet(lines(), (height * width + 1, 6), True, fields, long=True, filled_fields=fields)


def _cells(observations: Observations, start: int, filled: Any) -> Any:
    cells = spelled(observations, np.broadcast_to(np.arange(filled.shape[1]), filled.shape), filled)
    censored = observations.annotations.censored
    inside = censored.where((censored.rows >= start) & (censored.rows < start + len(filled)))
    for column in np.unique(inside.columns).tolist():
        cells[inside.rows[inside.columns == column] - start, column] = inside.texts(column)
    return cells
