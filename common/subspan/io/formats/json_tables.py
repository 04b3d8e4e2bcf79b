"""JSON tables, in the shapes that people and pandas commonly write, and JSON Lines.

A result in the same format is the input's document with its gaps filled.
"""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import IO, Any, Literal

from subspan.data.labels import label_text
from subspan.errors import InputError
from subspan.io.encoding import encoding_warnings, find_encoding
from subspan.io.formats.base import Codec, Decoded, InputFile, OutputFile, revised_columns, revisions
from subspan.io.limits import Limits, parse_json
from subspan.io.registry import is_json_lines
from subspan.io.tables.sheet import Sheet
from subspan.io.tables.table import Table, TableBuilder

_BODY_KEYS = ("matrix", "observations", "data", "values", "records")
_ROW_KEYS = ("row_labels", "index", "rows")
_COLUMN_KEYS = ("column_labels", "columns", "cols")
_SHAPES = 'Give a list of rows, {"matrix": [[1.5, null], ...]}, or a list of {"row", "column", "value"}.'
_KeyPath = tuple[str, ...]


@dataclass(frozen=True, repr=False)
class _JsonForm:
    """The shape of a JSON document.

    Attributes:
        shape: "rows" is [[...]], "records" is [{...}], "columns" is {name: {label: ...}}, and "lists" is
            {name: [...]}.
        key: The key of the table in the enclosing object, if there is one.
        outer: The members of the enclosing object, in order.
        row_key: The key of the row labels in that object. `column_key` is that of the column labels.
        by_line: Whether each row or record is a separate document on its own line.
        body: The input's table, as it was parsed.
    """

    shape: Literal["rows", "records", "columns", "lists"]
    key: str | None = None
    outer: dict[str, Any] = field(default_factory=dict)
    row_key: str | None = None
    column_key: str | None = None
    by_line: bool = False
    body: Any = None


def read(source: InputFile) -> Decoded:
    encoding, mark = find_encoding(source.content, source.options.encoding)
    text = source.content[len(mark) :].decode(encoding)
    notes = encoding_warnings(source.content, encoding, source.options.encoding)
    by_line = source.format.name == "jsonl" or is_json_lines(text)
    document = parse_json(_as_one_list(text) if by_line else text, source.limits)
    if by_line and len(document) == 1 and _all_of(document[0], list, (list, dict)):
        document, by_line = document[0], False
    if _is_stack(document):
        return Decoded(document)
    table, form = _as_table(document, source.limits)
    return Decoded(table, replace(form, by_line=by_line), notes=notes)


def _as_one_list(text: str) -> str:
    """Turn JSON Lines into one list. The line breaks are kept, so that an error names the right line."""
    return "[" + re.sub(r"(?<=[\]}])(?=[ \t]*+[\r\n]\s*+[\[{])", ",", text) + "]"


def _is_stack(document: Any) -> bool:
    """Return whether the document is a list of matrices."""
    for _ in range(3):
        if not isinstance(document, list) or not document:
            return False
        document = document[0]
    return True


def _as_table(document: Any, limits: Limits) -> tuple[Table, _JsonForm]:
    key = _body_key(document)
    body, outer = (document, {}) if key is None else (document[key], document | {key: None})
    implied: dict[str, Any] = {"header": True}
    lines: Iterable[list[Any]]
    if _all_of(body, list, list):
        row_key, column_key = (
            next((name for name in names if isinstance(outer.get(name), list)), None)
            for names in (_ROW_KEYS, _COLUMN_KEYS)
        )
        form = _JsonForm("rows", key, outer, row_key, column_key)
        lines, implied = _labelled_rows(body, outer.get(row_key), outer.get(column_key), key)
    elif _all_of(body, list, dict):
        form, records = _JsonForm("records", key, outer), list(map(_flattened, body))
        paths = _keys(records, limits)
        lines = chain(
            [list(map(".".join, paths))], ([record.get(path) for path in paths] for record in records)
        )
    elif _all_of(body, dict, dict):
        form, labels = _JsonForm("columns", key, outer), _keys(list(body.values()), limits)
        lines = chain([["", *body]], ([row, *(cells.get(row) for cells in body.values())] for row in labels))
        implied["label_column"] = True
    elif _all_of(body, dict, list) and len(set(map(len, body.values()))) == 1:
        form = _JsonForm("lists", key, outer)
        lines = chain([list(body)], map(list, zip(*body.values(), strict=True)))
    else:
        raise InputError(f"The JSON is not a matrix. {_SHAPES}")
    builder = TableBuilder(limits)
    try:
        builder.add_lines(lines, typed=True)
    except UnicodeEncodeError:
        raise InputError("The JSON has an unpaired surrogate escape, such as \\ud83d. Remove it.") from None
    return builder.finish(implied=implied), replace(form, body=body)


def _all_of(body: Any, container: type[Any], member: type[Any] | tuple[type[Any], ...]) -> bool:
    if not isinstance(body, container) or not body:
        return False
    return all(isinstance(item, member) for item in (body.values() if container is dict else body))


def _body_key(document: Any) -> str | None:
    if not isinstance(document, dict):
        return None
    tables = [name for name, value in document.items() if _all_of(value, list, (list, dict))]
    return tables[0] if len(tables) == 1 else next((name for name in _BODY_KEYS if name in tables), None)


def _flattened(record: dict[str, Any], above: _KeyPath = ()) -> dict[_KeyPath, Any]:
    """Flatten a record with nested objects, keying each value by the path that leads to it."""
    members: dict[_KeyPath, Any] = {}
    for key, value in record.items():
        members |= (
            _flattened(value, (*above, key)) if value and isinstance(value, dict) else {(*above, key): value}
        )
    return members


def _keys(objects: list[dict[Any, Any]], limits: Limits) -> list[Any]:
    keys = list(dict.fromkeys(key for members in objects for key in members))
    limits.check("cells", len(keys) * len(objects))
    return keys


def _labelled_rows(
    body: list[list[Any]], rows: list[Any] | None, columns: list[Any] | None, key: str | None
) -> tuple[Iterable[list[Any]], dict[str, Any]]:
    """Return a list of rows as a table's lines, with the read options that the document implies."""
    width = len(body[0] if columns is None else columns)
    if (
        ragged := next((position for position, row in enumerate(body) if len(row) != width), None)
    ) is not None:
        raise InputError(
            f"Row {ragged + 1} has {len(body[ragged])} entries for {width} columns. "
            "Give every row one entry for each column, with null for a gap."
        )
    if rows is not None and len(rows) != len(body):
        raise InputError(f"There are {len(rows)} row labels for {len(body)} rows. Give one for each.")
    lines = body if rows is None else ([label, *row] for label, row in zip(rows, body, strict=True))
    implied: dict[str, Any] = {"layout": "long"} if key == "observations" else {}
    has_text = any(isinstance(cell, str) for row in body[:2] for cell in row)
    if key == "matrix" or (not has_text and columns is None and not implied):
        implied = {"layout": "wide", "header": False, "label_column": False}
    if rows is not None:
        implied |= {"header": False, "label_column": True}
    if columns is None:
        return lines, implied
    return chain([[""] * (rows is not None) + columns], lines), implied | {"header": True}


def write(output: OutputFile, file: IO[bytes]) -> None:
    labels: list[Any] = []
    form = output.form
    if form is None:
        form, body = _new_document(output.sheet(), labels, by_line=output.format.name == "jsonl")
    else:
        body = _REVISERS[form.shape](output, form, labels)
    if form.by_line:
        file.writelines(_dump(item) + b"\n" for item in body)
        return
    # The row labels are known once the rows are written, so they come after them.
    before = {name: value for name, value in form.outer.items() if name not in (form.key, form.row_key)}
    if form.key is not None:
        file.write(_dump(before)[:-1] + b", " * bool(before) + _dump(form.key) + b": ")
    if isinstance(body, dict):
        file.write(_dump(body))
    else:
        file.write(b"[")
        file.writelines((b",\n" if position else b"\n") + _dump(item) for position, item in enumerate(body))
        file.write(b"\n]")
    if form.row_key is not None:
        file.write(b", " + _dump({form.row_key: labels})[1:-1])
    file.write(b"}\n" if form.key is not None else b"\n")


def _new_document(sheet: Sheet, labels: list[Any], *, by_line: bool) -> tuple[_JsonForm, Iterable[Any]]:
    """Choose the shape of a new document: rows for a matrix of numbers, and records for other tables."""
    lines, width = iter(sheet.lines), sheet.shape[1]
    names = ["" if name is None else label_text(name) for name in next(lines)] if sheet.header else []
    left = sheet.label_fields
    is_matrix = left < 2 and sheet.value_fields == list(range(left, width))
    if names and (sheet.long or by_line or not is_matrix):
        keys = [
            name if name not in names[:position] else f"{name}_{position + 1}"
            for position, name in enumerate(names)
        ]
        return _JsonForm("records", by_line=by_line), (dict(zip(keys, line, strict=False)) for line in lines)
    if by_line or not is_matrix:
        return _JsonForm("rows", by_line=by_line), lines
    outer = {"column_labels": names[left:]} if names else {}
    return _JsonForm("rows", "matrix", outer, "row_labels" if left else None), _unlabelled(
        lines, left, labels
    )


def _unlabelled(lines: Iterable[list[Any]], left: int, labels: list[Any]) -> Iterator[list[Any]]:
    """Yield each line without its `left` label fields, which are appended to `labels`."""
    for line in lines:
        labels.extend(line[:left])
        yield line[left:]


def _revised_rows(output: OutputFile, form: _JsonForm, labels: list[Any]) -> Iterator[list[Any]]:
    header, left = int(form.column_key is not None), int(form.row_key is not None)
    input_labels = form.outer[form.row_key] if form.row_key else []

    def lines() -> Iterator[list[Any]]:
        for line, changes in islice(revisions(output), header, None):
            position = 0 if line is None else line - header
            cells = [*input_labels[position : position + 1], *form.body[position]]
            yield [changes.get(field, None if line is None else cell) for field, cell in enumerate(cells)]

    return _unlabelled(lines(), left, labels)


def _revised_records(output: OutputFile, form: _JsonForm, labels: list[Any]) -> Iterator[dict[str, Any]]:
    paths = list(dict.fromkeys(path for record in form.body for path in _flattened(record)))
    for line, changes in islice(revisions(output), 1, None):
        record = dict.fromkeys(path[0] for path in paths) if line is None else dict(form.body[line - 1])
        for position, cell in changes.items():
            *above, key = paths[position]
            owner: Any = record
            for step in above:
                owner[step] = dict(owner[step]) if isinstance(owner.get(step), dict) else {}
                owner = owner[step]
            owner[key] = cell
        yield record


def _revised_lists(output: OutputFile, form: _JsonForm, labels: list[Any]) -> dict[str, Any]:
    return dict(zip(form.body, revised_columns(output, list(form.body.values())), strict=True))


def _revised_keyed_columns(output: OutputFile, form: _JsonForm, labels: list[Any]) -> dict[str, Any]:
    keys = list(dict.fromkeys(key for cells in form.body.values() for key in cells))
    originals = [[cells.get(key) for key in keys] for cells in form.body.values()]
    keys, *columns = revised_columns(output, [keys, *originals])
    keys = [str(position) if key is None else label_text(key) for position, key in enumerate(keys)]
    return {name: dict(zip(keys, cells, strict=True)) for name, cells in zip(form.body, columns, strict=True)}


_REVISERS = {
    "rows": _revised_rows,
    "records": _revised_records,
    "lists": _revised_lists,
    "columns": _revised_keyed_columns,
}


def _dump(value: Any) -> bytes:
    return json.dumps(value, ensure_ascii=False, default=label_text).encode(errors="backslashreplace")


CODEC = Codec(read, write)
