"""Parquet files, including the index and the categories that pandas stores in them.

Reading turns Arrow's typed columns into a table's cells. A result in the same format keeps the input's
schema, except that an integer column becomes a float column if a fill has a fraction.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from decimal import Decimal
from itertools import islice
from typing import IO, Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from subspan.data.annotations import Levels
from subspan.data.column_types import MOST_LEVELS, level_key, names_an_identifier
from subspan.data.labels import label_text
from subspan.errors import InputError
from subspan.io.formats.base import Codec, Decoded, InputFile, OutputFile, Revision, revisions
from subspan.io.formats.libraries import parsed, parsing
from subspan.io.tables.sheet import Sheet
from subspan.io.tables.table import BATCH_CELLS, CellType, TableBuilder

_TEXT = pa.large_string()
_STRINGS = (pa.string(), _TEXT, pa.binary())
T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class _ParquetForm:
    """A file, and the column behind each field of the table. None stands for a pandas RangeIndex."""

    content: bytes
    order: list[int | None]
    header: bool


def read(source: InputFile) -> Decoded:
    content, limits = source.content, source.limits
    with parsing("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(content))
        schema, metadata = file.schema_arrow, file.metadata
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        steps, frequencies = _index_range(index, metadata.num_rows), list(map(_period_frequency, schema))
        size = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
    limits.check("values", metadata.num_rows)
    limits.check("cells", metadata.num_rows * metadata.num_columns)
    limits.check("unpacked_bytes", size)
    first = [schema.names.index(name) for name in index if name in schema.names]
    order: list[int | None] = [*first, *(column for column in range(len(schema)) if column not in first)]
    names = ["" if (name := schema.names[column]).startswith("__index_level_") else name for column in order]
    if steps is not None:
        order, names = [None, *order], [index[0]["name"] or "", *names]
    if len(first) > 1:
        names = [name or f"level_{field}" if field < len(first) else name for field, name in enumerate(names)]
    implied = _implied_options(names, max(len(first), steps is not None))
    builder = TableBuilder(limits)
    categories: dict[int, dict[Any, None]] = {}
    builder.add_lines([names] * implied["header"], typed=True)
    # Strings are read as dictionaries, so that their size can be checked before they are expanded.
    texts, done = [field.name for field in schema if field.type in _STRINGS], 0
    with parsing("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=texts)
        batches = file.iter_batches(max(256, 8 * BATCH_CELLS // max(1, len(order))), use_threads=False)
    for batch in parsed("Parquet", batches):
        with parsing("Parquet"):
            batch.validate(full=True)
        rows = slice(done, done := done + len(batch))
        arrays = [pa.array((steps or ())[rows]) if column is None else batch[column] for column in order]
        _add_batch(builder, arrays, [None if column is None else frequencies[column] for column in order])
        for field, column in enumerate(order):
            if column is not None and column not in first and pa.types.is_dictionary(schema.types[column]):
                found = batch[column].dictionary[: MOST_LEVELS + 1].to_pylist()
                categories.setdefault(field, {}).update(dict.fromkeys(found))
    levels = {
        field: Levels(tuple(name.strip() for name in names_seen), schema.types[order[field]].ordered)
        for field, names_seen in categories.items()
        if _are_levels(list(names_seen)) and not names_an_identifier(names[field])
    }
    form = _ParquetForm(content, order, implied["header"])
    types = {field: schema.field(column).type for field, column in enumerate(order) if column is not None}
    zones = {field: kind.tz for field, kind in types.items() if pa.types.is_timestamp(kind) and kind.tz}
    return Decoded(builder.finish(implied=implied, levels=levels, zones=zones), form)


def _implied_options(names: list[str], indexes: int) -> dict[str, Any]:
    """Return the read options that the file implies. Its first `indexes` fields are the pandas index."""
    labelled = int(indexes == 1)
    if names[labelled:] == default_names(len(names) - labelled):
        return {"header": False, "layout": "wide", "label_column": bool(labelled)}
    # A MultiIndex with only one other column describes a long table, so it is left to that reader.
    if 1 < indexes < len(names) - 1:
        return {"header": True, "rows": tuple(names[:indexes])}
    return {"header": True} | ({"label_column": True} if labelled else {})


def _are_levels(names: list[Any]) -> bool:
    are_words = all(isinstance(name, str) and name.strip() for name in names)
    return are_words and 1 < len(set(map(level_key, names))) == len(names) <= MOST_LEVELS


def _index_range(index: list[Any], height: int) -> range | None:
    if len(index) != 1 or not isinstance(index[0], dict):
        return None
    steps = range(index[0]["start"], index[0]["stop"], index[0]["step"])
    return steps if len(steps) == height and (index[0]["name"] or steps != range(height)) else None


def _add_batch(builder: TableBuilder, arrays: list[Any], frequencies: list[str | None]) -> None:
    size = 0
    for array in arrays:
        if pa.types.is_dictionary(array.type) and array.type.value_type in _STRINGS:
            size += pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    builder.limits.check("unpacked_bytes", builder.size + size)
    texts, kinds = zip(*map(_as_texts, arrays, frequencies), strict=True)
    height, width = len(arrays[0]), len(arrays)
    by_line = np.arange(height * width).reshape(width, height).T.ravel()
    widths = np.full(height, width, dtype=np.int32)
    builder.add(pa.concat_arrays(texts).take(by_line), np.tile(np.array(kinds, np.int8), height), widths)


def default_names(count: int) -> list[str]:
    return [f"column_{position}" for position in range(count)]


def _period_frequency(field: Any) -> str | None:
    """Return the frequency of a pandas period column, which is stored as a count of steps from 1970."""
    if isinstance(field.type, pa.BaseExtensionType):
        return str(field.type.freq) if field.type.extension_name == "pandas.period" else None
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") != b"pandas.period":
        return None
    return str(json.loads(metadata[b"ARROW:extension:metadata"])["freq"])


def _as_texts(array: Any, frequency: str | None = None) -> tuple[Any, CellType]:
    """Return the text of each cell in a column, and the kind of cell that the column holds."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if frequency is not None:
        import pandas as pd

        counts = getattr(array, "storage", array).to_pylist()
        periods = [
            None if count is None else str(pd.Period(ordinal=count, freq=frequency)) for count in counts
        ]
        return pa.array(periods, _TEXT), CellType.TEXT
    kind, types = array.type, pa.types
    if types.is_floating(kind):
        array = array.cast(pa.float64())
        return pc.if_else(pc.is_nan(array), None, array).cast(_TEXT), CellType.NUMBER
    if types.is_integer(kind) or types.is_decimal(kind):
        return array.cast(_TEXT), CellType.NUMBER
    if types.is_boolean(kind):
        return array.cast(_TEXT), CellType.OTHER
    if types.is_timestamp(kind) or types.is_date(kind):
        return pc.replace_substring_regex(array.cast(_TEXT), r"( 00:00:00)?(\.0+)?$", ""), CellType.DATE
    if kind in (pa.string(), _TEXT, pa.string_view(), pa.null()):
        return array.cast(_TEXT), CellType.TEXT
    texts = [None if item is None else label_text(item) for item in array.to_pylist()]
    return pa.array(texts, _TEXT), CellType.TIME if types.is_time(kind) else CellType.TEXT


def write(output: OutputFile, file: IO[bytes]) -> None:
    if output.form is None:
        _write_new(output, file)
        return
    form: _ParquetForm = output.form
    original = pq.ParquetFile(pa.BufferReader(form.content))
    table = original.read(use_threads=False).replace_schema_metadata(original.schema_arrow.metadata)
    table = widened(table.unify_dictionaries().combine_chunks(), _fractional(output, form, table))
    lines = islice(revisions(output), form.header, None)
    with pq.ParquetWriter(file, table.schema) as writer:
        for batch in _batches(lines, len(form.order)):
            writer.write_table(_revised(table, batch, form))


def _write_new(output: OutputFile, file: IO[bytes]) -> None:
    sheet, sample, annotations = output.sheet(), output.sheet(), output.observations.annotations
    # The schema is written first. One line shows the types of a numeric matrix, but other tables are scanned.
    has_text = annotations.levels or annotations.carried or len(annotations.censored.rows)
    if not (has_text or sheet.label_fields > 1 or (sheet.long and output.matrix)):
        sample = replace(sample, lines=islice(sample.lines, 2))
    (names, lines), width = sheet.names_and_body(), sheet.shape[1]
    if not sheet.header:
        names = ["row"] * sheet.label_fields + default_names(width - sheet.label_fields)
    schema = _new_schema(sample, names)
    with pq.ParquetWriter(file, schema) as writer:
        for batch in _batches(lines, width):
            columns = zip(*batch, strict=True)
            arrays = [_as_array(cells, field.type) for cells, field in zip(columns, schema, strict=True)]
            writer.write_batch(pa.record_batch(arrays, schema=schema))


def _batches(lines: Iterable[T], width: int) -> Iterator[list[T]]:
    lines = iter(lines)
    while batch := list(islice(lines, max(256, 4 * BATCH_CELLS // width))):
        yield batch


def _fractional(output: OutputFile, form: _ParquetForm, table: Any) -> set[int]:
    """Return the columns that must become floats: untyped ones, and integer ones with a fractional fill.

    A column with integers too large for a float keeps its type, and its fills are rounded.
    """
    waiting, found = set(), set()
    for field in output.sheet().filled_fields:
        if (column := form.order[field]) is None:
            continue
        if pa.types.is_null(table[column].type):
            found.add(column)
        elif pa.types.is_integer(table[column].type):
            ends = pc.min_max(table[column]).as_py().values()
            waiting |= {field} if all(abs(end or 0) <= 2**53 for end in ends) else set()
    for _, changes in revisions(output) if waiting else ():
        for field in waiting.intersection(changes):
            if isinstance(changes[field], float) and changes[field] % 1:
                found.add(form.order[field] or 0)
                waiting.remove(field)
        if not waiting:
            break
    return found


def widened(table: Any, columns: set[int]) -> Any:
    """Convert some columns to floats, and make every column nullable for the blanks in new lines."""
    fields = [
        (field.with_type(pa.float64()) if column in columns else field).with_nullable(True)
        for column, field in enumerate(table.schema)
    ]
    metadata, names = dict(table.schema.metadata or {}), {fields[column].name for column in columns}
    if described := table.schema.pandas_metadata:
        for entry in described["columns"]:
            if entry.get("field_name") in names:
                entry.update(pandas_type="float64", numpy_type="float64", metadata=None)
        metadata[b"pandas"] = json.dumps(described).encode()
    arrays = [
        array.cast(pa.float64()) if column in columns else array for column, array in enumerate(table.columns)
    ]
    return pa.table(arrays, schema=pa.schema(fields, metadata))


def _revised(table: Any, batch: list[Revision], form: _ParquetForm) -> Any:
    changed: dict[int, dict[int, Any]] = {}
    for row, (_, changes) in enumerate(batch):
        for field, cell in changes.items():
            if (column := form.order[field]) is not None:
                changed.setdefault(column, {})[row] = cell
    rows = pa.array([None if line is None else line - form.header for line, _ in batch], pa.int64())
    arrays = [taken(array.chunk(0), rows) for array in table.columns]
    for column, cells in changed.items():
        places = np.arange(len(batch))
        places[list(cells)] = len(batch) + np.arange(len(cells))
        new = in_type_of(list(cells.values()), table[column].chunk(0), table.schema.field(column))
        arrays[column] = taken(pa.concat_arrays([arrays[column], new]), pa.array(places))
    return pa.table(arrays, schema=table.schema)


def taken(array: Any, rows: Any) -> Any:
    if array.type in (pa.string_view(), pa.binary_view()):  # Arrow's take does not support these types.
        return array.cast(pa.large_binary()).take(rows).cast(array.type)
    return array.take(rows)


def in_type_of(cells: list[Any], column: Any, field: Any) -> Any:
    """Convert new cells to the type of an existing column."""
    kind, frequency = column.type, _period_frequency(field)
    if frequency is not None:
        import pandas as pd

        counts = pa.array([pd.Period(label_text(cell), frequency).ordinal for cell in cells], pa.int64())
        return counts if kind == pa.int64() else pa.ExtensionArray.from_storage(kind, counts)
    try:
        return _as_array(cells, kind.value_type if pa.types.is_dictionary(kind) else kind).cast(kind)
    except pa.ArrowException:
        # Types such as durations cannot be parsed from text, but new lines only repeat existing labels.
        texts = pc.utf8_trim_whitespace(_as_texts(column)[0])
        places = pc.index_in(_as_array(cells, texts.type), texts)
    if places.null_count:
        raise InputError(f"The column {field.name!r} cannot hold the result's cells. Write it as .csv.")
    return column.take(places)


def _new_schema(sheet: Sheet, names: list[str]) -> Any:
    values, taken, fields = set(sheet.value_fields), set(), []
    for field, kind in enumerate(_field_types(sheet)):
        name = names[field] if field < len(names) and names[field] else f"field_{field + 1}"
        while name in taken or (field not in values and name in names[field + 1 :]):
            name += "_"
        taken.add(name)
        fields.append((name, kind))
    schema = pa.schema(fields)
    if sheet.long or sheet.label_fields != 1 or fields[0][1] != pa.string():
        return schema
    frame = schema.empty_table().to_pandas().set_index(fields[0][0])
    return schema.with_metadata(pa.Schema.from_pandas(frame, preserve_index=True).metadata)


def _field_types(sheet: Sheet) -> list[Any]:
    """Return a type for each field that holds all its cells. Numbers mixed with "<0.5" become text."""
    seen: list[set[type]] = [set() for _ in range(sheet.shape[1])]
    large = set()
    for batch in _batches(sheet.names_and_body()[1], len(seen)):
        for field, cells in enumerate(zip(*batch, strict=True)):
            types = set(map(type, cells))
            if int in types and any(type(cell) is int and abs(cell) > 2**53 for cell in cells):
                large.add(field)
                types |= {str} if any(type(cell) is int and abs(cell) >= 2**63 for cell in cells) else set()
            if datetime in types and any(isinstance(cell, datetime) and cell.tzinfo for cell in cells):
                types.add(str)
            seen[field] |= types - {type(None)}
    kinds = []
    for field, types in enumerate(seen):
        is_value = field in sheet.value_fields
        if types <= {int, float} and (types or is_value):
            kinds.append(pa.int64() if field in large or (types == {int} and not is_value) else pa.float64())
        elif types == {bool}:
            kinds.append(pa.bool_())
        else:
            is_time = types and types <= {date, datetime}
            kinds.append(pa.date32() if types == {date} else pa.timestamp("us") if is_time else pa.string())
    return kinds


def _as_array(cells: Sequence[Any], kind: Any) -> Any:
    """Convert cells to an array of the given type, rounding each number to the nearest that it can hold."""
    types, present = pa.types, set(map(type, cells)) - {type(None)}
    if types.is_floating(kind) and present <= {float, int}:
        floats = cells if int not in present else [cell if cell is None else float(cell) for cell in cells]
        return pa.array(floats).cast(kind)
    if types.is_integer(kind) and present <= {float, int}:
        low = -(2 ** (kind.bit_width - 1)) if types.is_signed_integer(kind) else 0
        high = low + 2**kind.bit_width - 1
        return pa.array([cell if cell is None else min(max(round(cell), low), high) for cell in cells], kind)
    if types.is_decimal(kind) and present <= {float, int}:
        most = 10**kind.precision - 1
        steps = [cell if cell is None else round(Decimal(repr(cell)).scaleb(kind.scale)) for cell in cells]
        numbers = [
            step if step is None else Decimal(f"{min(max(step, -most), most)}e{-kind.scale}")
            for step in steps
        ]
        return pa.array(numbers, kind)
    if types.is_time(kind) and str not in present:
        return pa.array(cells, kind)
    texts = [cell if cell is None or type(cell) is str else label_text(cell) for cell in cells]
    return pa.array(texts, _TEXT).cast(kind)


CODEC = Codec(read, write)
