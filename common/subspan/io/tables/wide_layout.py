"""Where a wide table's cells were, and the way back into them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from subspan.arrays import Integers
from subspan.data.blocks import Completed
from subspan.io.tables.fills import rounded_blocks, spelled
from subspan.io.tables.sheet import (
    CORNER,
    Added,
    Edit,
    Sheet,
    edited_lines,
    numeric_columns,
    plain_rows,
    wide_sheet,
)
from subspan.io.tables.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class WideLayout:
    """Row i of the matrix is on `lines[i]` of the table, and column j in `fields[j]`.

    Attributes:
        header: The line that names the fields, if one does.
        key: The fields that label the rows, and `carried` the others that are no part of the matrix.
        row_names: The name of each part of a row's label.
        added: The known cells of each row that the file lacked. Such a row goes before its line.
        total: The line that adds up the columns, if there is one.
    """

    table: Table
    header: int | None
    lines: Integers
    fields: Integers
    key: list[int]
    carried: list[int]
    row_names: tuple[str, ...]
    added: dict[int, dict[int, Any]]
    decimal: str
    total: int | None

    @property
    def names(self) -> dict[int, str]:
        return {} if self.header is None else self.table.line(self.header)

    def sheet(self, result: Completed, *, verbatim: bool) -> Sheet:
        """The result as the file had it, if `verbatim`, and otherwise as a plain table."""
        observations = result.observations
        if not verbatim:
            if self.carried or len(self.key) > 1:
                return self._plain(result)
            return wide_sheet(result, (self.row_names or ("",))[0] or CORNER)
        own = self.table.widths[self.lines[0] if self.table.source == "text" else 0 : self.lines[-1] + 1]
        width = max(int(own.max()), int(self.fields[-1]) + 1)
        is_numeric = np.ones(len(self.fields), bool)
        is_numeric[list(observations.annotations.levels)] = False
        counts = sum(
            np.bincount(columns, minlength=len(self.fields))
            for columns in (observations.columns, observations.annotations.censored.columns)
        )
        return Sheet(
            edited_lines(self.table, self._edits(result), width),
            (len(self.table.widths) + len(self.added), width),
            self.header is not None,
            self.fields[is_numeric].tolist(),
            filled_fields=self.fields[is_numeric & (counts < len(self.lines))].tolist(),
            edits=self._edits(result),
        )

    def _edits(self, result: Completed) -> Iterator[Edit]:
        sums, has_fills = np.zeros(len(self.fields)), np.zeros(len(self.fields), bool)
        for rows in rounded_blocks(result):
            start, filled = rows.block[:2]
            places, columns = np.nonzero(fills := rows.fills)
            fields = self.fields[columns].tolist()
            cells = spelled(result.observations, columns, filled[places, columns]).tolist()
            edges = np.searchsorted(places, np.arange(len(filled) + 1)).tolist()
            lines = self.lines[start : start + len(filled)].tolist()
            for row, (first, last) in enumerate(pairwise(edges)):
                if (known := self.added.get(start + row)) is not None:
                    yield Edit(
                        lines[row], [*known, *fields[first:last]], [*known.values(), *cells[first:last]], True
                    )
                elif last > first:
                    yield Edit(lines[row], fields[first:last], cells[first:last])
            sums += np.nansum(filled, axis=0)
            has_fills |= fills.any(axis=0)
        has_fills[list(result.observations.annotations.levels)] = False
        if self.total is not None and has_fills.any():
            # Fewer digits hide the rounding errors of the sum.
            yield Edit(
                self.total, self.fields[has_fills].tolist(), [float(f"{x:.12g}") for x in sums[has_fills]]
            )

    def _plain(self, result: Completed) -> Sheet:
        """The table without what stands around it: the fields that label its rows, and then the others."""
        fields, names = self.fields.tolist(), self.names
        order = [*self.key, *sorted([*fields, *self.carried])]
        names |= dict(zip(fields, result.observations.labels("columns") or (), strict=False))
        known = [
            Edit(int(self.lines[row]), list(own), list(own.values()), True) for row, own in self.added.items()
        ]
        is_row = np.zeros(len(self.table.widths) + 1, bool)
        is_row[np.delete(self.lines, list(self.added))] = True

        def lines() -> Iterator[list[Any]]:
            if self.header is not None:
                yield [names.get(field, CORNER) for field in order]
            rows, wanted = plain_rows(result), iter(is_row.tolist())
            for line in edited_lines(self.table, known, max(order) + 1):
                if isinstance(line, Added) or next(wanted):
                    cells = dict(enumerate(line)) | dict(zip(fields, next(rows), strict=True))
                    yield list(map(cells.get, order))

        place_of = {field: place for place, field in enumerate(order)}
        numeric = [place_of[fields[column]] for column in numeric_columns(result.observations)]
        shape = (len(self.lines) + (self.header is not None), len(order))
        return Sheet(lines(), shape, self.header is not None, numeric, False, len(self.key), numeric)
