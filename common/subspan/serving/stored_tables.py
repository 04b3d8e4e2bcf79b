"""Keeps the layout of a file that is stored, and puts the table together again when it is completed.

A stored target holds values cell by cell, so that each can be corrected and erased. Its `FileLayout`s hold
the rest: the headings, and the columns that are passed through. The reassembled table is interpreted by the
same code as an upload, so both give the same result.
"""

import csv
import io
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np
import pyarrow as pa

from subspan.data.annotations import Levels
from subspan.data.axes import Axes
from subspan.data.labels import label_text, match_labels
from subspan.data.observations import Observations
from subspan.io.formats.base import FileOrigin, origin_of
from subspan.io.limits import Limits
from subspan.io.options import ReadOptions
from subspan.io.reading import one_matrix, read_bytes
from subspan.io.registry import split_extension
from subspan.io.tables.interpret import interpret
from subspan.io.tables.table import CellType, Table, TableBuilder
from subspan.io.tables.wide import WideLayout
from subspan.protocol.completion_schemas import Observation, ObservationBatch, Value
from subspan.protocol.json_targets import joined_levels, keys_of
from subspan.protocol.json_values import is_text
from subspan.serving.batches import FileLayout, StoredBatch, key_numbers, values_of
from subspan.settings import Settings

# These options say what the fields mean. The others concern the syntax of one file.
_KEPT_OPTIONS = {"label_column", "rows", "use", "ignore", "add_rows", "sentinels", "dates"}
_MOST_CELLS = 2**24  # A larger table would take gigabytes as text, so only its values are laid out.
_DELIMITERS = (",", ";", "\t", "|")
_TypedText = tuple[str, int]
_BLANK: _TypedText = ("", CellType.TEXT)


def layout_of(target: Observations, batch: ObservationBatch) -> FileLayout | None:
    """Describe the file behind `batch`, if it has a line for each row and a distinct name for each column."""
    origin = origin_of(target)
    layout, source = origin.layout, origin.source
    if not isinstance(layout, WideLayout) or source is None:
        return None
    fields = sorted({*layout.key, *layout.fields.tolist(), *layout.carried})
    names = {field: source.names.get(field, "") for field in fields}
    stored = set(keys_of(batch.observations, "columns"))
    if len(set(names.values())) < len(names) or not stored <= set(names.values()):
        return None
    table, labels = source.table, target.labels("rows")
    rows = [row for row in range(target.shape[0]) if row not in layout.added]
    texts, passed = table.texts.to_pylist(), {}
    for field, name in names.items():
        if name not in stored:
            cells = table.column(field, layout.lines[rows]).tolist()
            passed[name] = [_BLANK if at < 0 else (texts[at], int(table.kinds[at])) for at in cells]
    implied = {name: value for name, value in table.implied.items() if name in _KEPT_OPTIONS}
    return FileLayout(
        format=origin.format,
        extension=origin.extension,
        options=implied | source.options.model_dump(include=_KEPT_OPTIONS, exclude_defaults=True),
        delimiter=table.delimiter,
        decimal=layout.decimal,
        header=list(names.values()),
        key=[names[field] for field in layout.key],
        rows=[labels[row] for row in rows] if labels else list(rows),
        passed=passed,
    )


def reassembled(batches: Sequence[StoredBatch], axes: Axes, settings: Settings) -> Observations | None:
    """Read a target's batches as one table. Return None if they must be laid out on the study's `axes`.

    That is so if none came from a file, or if they are only a part of a matrix that the study has in full.
    """
    layouts = [batch.layout for batch in batches if batch.layout]
    if not layouts or any(batch.unserved for batch in batches):
        return None
    first, values = layouts[0], values_of(batches)
    row_keys = [key for layout in layouts for key in layout.rows] + keys_of(values, "rows")
    names = [name for layout in layouts for name in layout.header] + keys_of(values, "columns")
    if not (settings.standardize or _covers(row_keys, names, axes)) or int in map(type, names):
        return None
    row_of, column_of = _numbered(row_keys), _numbered(names)
    height, width = max(row_of.values()) + 1, max(column_of.values()) + 1
    if height * width > _MOST_CELLS:
        return None
    grid = [[_BLANK] * width for _ in range(height)]
    for layout in layouts:
        for name, cells in layout.passed.items():
            # Files may differ in what they call the column of row labels.
            is_label = layout.key == [name] and len(first.key) == 1
            for key, cell in zip(layout.rows, cells, strict=True):
                grid[row_of[key]][column_of[first.key[0] if is_label else name]] = cell
    for key, row in row_of.items():
        if first.key and all(grid[row][column_of[name]] == _BLANK for name in first.key):
            if len(first.key) > 1:
                return None
            grid[row][column_of[first.key[0]]] = (str(key), CellType.TEXT)
    for (row, column), repeats in _by_cell(values, row_of, column_of).items():
        grid[row][column] = _cell(repeats)
    header = {column: str(name) for name, column in reversed(column_of.items())}
    unused = {column_of[layout.key[0]] for layout in layouts if len(layout.key) == len(first.key) == 1}
    kept = sorted(header.keys() - (unused - {column_of[name] for name in first.key}))
    lines = [[(header[at], int(CellType.TEXT)) for at in kept], *([row[at] for at in kept] for row in grid)]
    options = ReadOptions.model_validate(first.options | {"layout": "wide", "header": True})
    if first.delimiter in _DELIMITERS:
        return _read_as_text(lines, first, options, settings)
    ordered = {
        kept.index(column_of[each["column"]]): Levels(tuple(map(label_text, each["names"])), True)
        for each in joined_levels(batches)
        if each["ordered"] and each["column"] in column_of
    }
    read = interpret(_table(lines, ordered), options, Limits(), settings)
    return FileOrigin(first.format, first.extension).attach(*read)


def _read_as_text(
    lines: list[list[_TypedText]], layout: FileLayout, options: ReadOptions, settings: Settings
) -> Observations:
    """Write the table with its first file's separator and decimal mark, so that the result has them too."""
    csv.writer(file := io.StringIO(), delimiter=layout.delimiter or ",", lineterminator="\n").writerows(
        [text.replace(".", layout.decimal) if kind == CellType.NUMBER else text for text, kind in line]
        for line in lines
    )
    syntax = {"delimiter": layout.delimiter, "decimal": layout.decimal, "encoding": "utf-8", "skip": 0}
    name = f"target{split_extension(layout.extension)[0]}"
    return one_matrix(
        read_bytes(file.getvalue().encode(), name, options.model_copy(update=syntax), settings=settings)
    )


def _covers(rows: Sequence[int | str], columns: Sequence[int | str], axes: Axes) -> bool:
    """Tell whether these keys include every row and column of the study's axes."""
    own = {"rows": rows, "columns": columns}
    return all(
        axis.labels and (match_labels(axis.labels, list(dict.fromkeys(map(str, own[side])))) >= 0).all()
        for side, axis in axes.items()
    )


def _numbered(keys: Sequence[int | str]) -> dict[int | str, int]:
    """Number the keys in order of appearance. All spellings of a label share a number."""
    distinct = list(dict.fromkeys(keys))
    if all(isinstance(key, int) for key in distinct):
        return {key: int(key) for key in distinct}
    return dict(zip(distinct, key_numbers(distinct, [])[0].tolist(), strict=True))


def _by_cell(
    values: Sequence[Observation], row_of: Mapping[int | str, int], column_of: Mapping[int | str, int]
) -> dict[tuple[int, int], list[Value]]:
    measured: dict[tuple[int, int], list[Value]] = {}
    for entry in values:
        measured.setdefault((row_of[entry["row"]], column_of[entry["column"]]), []).append(entry["value"])
    return measured


def _cell(repeats: Sequence[Any]) -> _TypedText:
    """Return the mean of a cell's repeated numbers, or its latest text."""
    if any(map(is_text, repeats)):
        return label_text(repeats[-1]), CellType.TEXT
    return repr(fmean(repeats)).removesuffix(".0"), CellType.NUMBER


def _table(lines: list[list[_TypedText]], levels: Mapping[int, Levels]) -> Table:
    texts, kinds = zip(*(cell for line in lines for cell in line), strict=True)
    builder = TableBuilder(Limits())
    widths = np.full(len(lines), len(lines[0]), np.int32)
    builder.add(pa.array(texts, pa.large_string()), np.array(kinds, np.int8), widths)
    return builder.finish(levels=dict(levels))
