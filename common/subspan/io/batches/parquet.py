"""Read a Parquet file, or a folder of them with the same columns, in batches.

Columns of numbers go straight from Arrow to the models and back, and the others are read as the cells of any
table. A result keeps the file's schema, so the fills of an integer column are rounded.
"""

import io
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from subspan.arrays import Booleans, Floats, Integers, Progress
from subspan.data.annotations import Annotations
from subspan.data.blocks import Completed
from subspan.data.known_columns import ColumnMatch, KnownColumns
from subspan.data.labels import quoted
from subspan.data.observations import Observations
from subspan.data.sampling import RowSampler
from subspan.errors import InputError
from subspan.io.batches.base import BATCH_CELLS, FIRST_CELLS, Batch, BatchedTable, Piece, SampledTable
from subspan.io.formats import parquet
from subspan.io.formats.base import FileOrigin, InputFile
from subspan.io.formats.libraries import parsed, parsing
from subspan.io.limits import Limits
from subspan.io.options import ReadOptions
from subspan.io.registry import FORMATS
from subspan.io.tables.interpret import interpret
from subspan.io.tables.known import known_options, read_cells, read_known
from subspan.io.tables.numbers import is_missing_code
from subspan.io.tables.sheet import rounded_blocks, spelled
from subspan.io.tables.table import Table
from subspan.settings import Settings
from subspan.wording import option

_BUFFER = 2**16  # Each column is read through a buffer of this size, so a huge row group is never held whole.
_ORIGIN = FileOrigin("parquet", ".parquet")


class _Part(NamedTuple):
    """One file, with its `size` in bytes and the `counts` of each column's values that it states."""

    path: Path
    size: int
    names: list[str]
    height: int
    counts: dict[str, int]

    @classmethod
    def of(cls, path: Path) -> "_Part":
        with parsing("Parquet"), pq.ParquetFile(path) as file:
            metadata, names = file.metadata, _data_names(file.schema_arrow)
            counts = dict.fromkeys(names, metadata.num_rows)
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                for column in map(group.column, range(group.num_columns)):
                    if column.path_in_schema in counts and column.statistics is not None:
                        counts[column.path_in_schema] -= column.statistics.null_count or 0
        return cls(path.resolve(), path.stat().st_size, names, metadata.num_rows, counts)

    def tables(self, height: int) -> Iterator[Any]:
        """Yield the rows as Arrow tables. A file without rows gives one empty table."""
        with parsing("Parquet"):
            file = pq.ParquetFile(self.path, buffer_size=_BUFFER, pre_buffer=False)
        with file:
            schema = file.schema_arrow
            for batch in parsed("Parquet", file.iter_batches(height, use_threads=False)):
                with parsing("Parquet"):
                    batch.validate(full=True)
                yield pa.Table.from_batches([batch]).replace_schema_metadata(schema.metadata)
            if not self.height:
                yield schema.empty_table()


def _data_names(schema: Any) -> list[str]:
    """List the columns apart from a pandas index, whose labels may start again in each file."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in schema.names if name not in index]


def _as_cells(rows: Any, options: ReadOptions, limits: Limits, numbers: Integers) -> Table:
    """Decode Arrow rows as the ordinary reader decodes a file. `numbers` are their positions in the table."""
    pq.write_table(rows, content := io.BytesIO(), compression="none")
    table: Table = parquet.read(InputFile(content.getvalue(), FORMATS["parquet"], options, limits)).found
    return replace(table, line_numbers=np.append(0, numbers + 1) if table.implied["header"] else numbers)


def _chosen_rows(sampler: RowSampler, names: list[str], height: int, part: _Part, start: int) -> Any:
    """Take a file's share of the sample, with the rows' positions. None if this machine lacks the file."""
    if not part.path.is_file() or part.path.stat().st_size != part.size:
        return None
    tables, positions = [], []
    for rows in part.tables(height):

        def observed(column: int, rows: Any = rows) -> Booleans:
            return np.asarray(pc.is_valid(rows[names[column]]).to_numpy())

        chosen = sampler.chosen(start, len(rows), observed)
        arrays = [parquet.taken(rows[name].combine_chunks(), pa.array(chosen)) for name in names]
        tables.append(pa.table(arrays, schema=pa.schema(map(rows.schema.field, names))))
        positions.append(chosen + start)
        start += len(rows)
    return pa.concat_tables(tables).combine_chunks(), np.concatenate(positions)


@dataclass(frozen=True)
class ParquetBatch(Batch):
    rows: Any
    options: ReadOptions

    def _match(self, known: KnownColumns) -> ColumnMatch:
        names = _data_names(self.rows.schema)
        is_named = names != parquet.default_names(len(names)) or known.names == tuple(names)
        places, notes = known.match([name.strip() for name in names] if is_named else None, len(names))
        positions = np.array([*map(self.rows.schema.names.index, names), -1])
        return ColumnMatch(positions[places], notes)

    def read(self, known: KnownColumns, *, labelled: bool, as_cells: bool) -> Observations:
        numbers, limits = np.arange(self.start, self.start + len(self.rows)), Limits()
        places, notes = self._match(known)
        if labelled or as_cells or known.carried:
            table = _as_cells(self.rows, self.options, limits, numbers)
            found = read_known(table, _ORIGIN, self.options, known, labelled=labelled)
            return replace(found, annotations=replace(found.annotations, notes=notes))
        options, types = known_options(self.options, known, {}), self.rows.schema.types
        present = np.flatnonzero(places >= 0).tolist()
        texts = [at for at in present if at in known.levels or not _is_number(types[places[at]])]
        values, annotations = np.full((len(self.rows), known.width), np.nan), Annotations()
        if texts:
            named = pa.table({f"text {at}": self.rows[int(places[at])] for at in texts})
            table, fields = _as_cells(named, options, limits, numbers), np.full(known.width, -1)
            fields[texts] = np.arange(len(texts))
            values, annotations, _ = read_cells(
                table, np.arange(1, len(self.rows) + 1), fields, known, options
            )
        for at in set(present) - set(texts):
            values[:, at] = self.rows[int(places[at])].cast(pa.float64(), safe=False).to_numpy()
            values[is_missing_code(values[:, at], options), at] = np.nan
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            where = f"column {quoted(known.labels[column])} (record {self.start + row + 1})"
            raise InputError(f"The value in {where} is infinite. Correct it, or mark it as missing.")
        return known.observations(
            values, replace(annotations, notes=(*notes, *annotations.notes)), origin=_ORIGIN
        )

    def if_empty(self) -> Piece | None:
        return None if len(self.rows) else Piece(self.rows)

    def filled(self, result: Completed, known: KnownColumns) -> Piece:
        fills = np.vstack(
            [np.where(rows.fills, rows.block.filled, np.nan) for rows in rounded_blocks(result)]
        )
        table, places = self.rows, self._match(known).places.tolist()
        for at, place in enumerate(places):
            if place < 0:
                continue
            if pa.types.is_null(table[place].type):
                # A column that has no value in the whole file has no type either.
                table = _as_text(table, place) if at in known.levels else parquet.widened(table, {place})
            field, column = table.schema.field(place), table[place].combine_chunks()
            table = table.set_column(
                place, field, _with_fills(column, field, fills[:, at], result.observations, at)
            )
        return Piece(table)


def _as_text(table: Any, place: int) -> Any:
    return table.set_column(
        place, table.schema.field(place).with_type(pa.string()), table[place].cast(pa.string())
    )


def _is_number(kind: Any) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _with_fills(column: Any, field: Any, fills: Floats, observations: Observations, at: int) -> Any:
    """Put into an Arrow column the `fills` that are not NaN. It is column `at` of the observations."""
    if not len(gaps := np.flatnonzero(~np.isnan(fills))):
        return column
    if pa.types.is_floating(field.type) and at not in observations.annotations.levels:
        new = pa.array(fills[gaps]).cast(field.type)
    else:
        cells = spelled(observations, np.full(len(gaps), at), fills[gaps]).tolist()
        new = parquet.in_type_of(cells, column, field)
    places = np.arange(len(column))
    places[gaps] = len(column) + np.arange(len(gaps))
    return parquet.taken(pa.concat_arrays([column, new]), pa.array(places))


class ParquetTable(BatchedTable):
    """A table in one or more Parquet files."""

    format = "parquet"

    def __init__(
        self, path: Path, files: list[Path], options: ReadOptions, settings: Settings | None
    ) -> None:
        super().__init__(path, options, settings)
        self.files, self._parts = files, []
        for file in files:
            try:
                self._parts.append(_Part.of(file))
            except InputError as error:
                raise InputError(f"{quoted(file.name)}: {error}" if file != path else str(error)) from None
        self._names = self._parts[0].names
        self.shape = sum(part.height for part in self._parts), len(self._names)

    @property
    def has_one_header(self) -> bool:
        """Whether all the files have the same columns, each of them once."""
        return all(sorted(part.names) == sorted(set(self._names)) for part in self._parts)

    def _check_size(self) -> None:
        (height, width), size = self.shape, max(part.size for part in self._parts)
        values = sum(sum(part.counts.values()) for part in self._parts)
        self.check_total(bytes=size, axis_length=height, cells=height * width, values=values)

    def _interpreted(self, rows: Any, numbers: Integers) -> Observations:
        table = _as_cells(rows, self.options, self.limits, numbers)
        return _ORIGIN.attach(*interpret(table, self.options, self.limits, self.settings))

    def _read_first_rows(self) -> Observations:
        rows = next(max(self._parts, key=lambda part: part.height).tables(self.rows_in(FIRST_CELLS)))
        return self._interpreted(rows, np.arange(len(rows)))

    def sample(
        self, progress: Progress, executor: Executor | None = None, *, uniform: bool = False
    ) -> SampledTable:
        """Sample each file on the `executor` if its workers see the file, and otherwise here."""
        self._check_size()
        counts = np.array([sum(part.counts[name] for part in self._parts) for name in self._names])
        sampler = RowSampler.of(*self.shape, None if uniform else counts)
        take = partial(_chosen_rows, sampler, self._names, self.rows_in(BATCH_CELLS))
        starts = np.cumsum([0, *(part.height for part in self._parts)]).tolist()
        tables, positions = [], []
        found = (executor.map if executor else map)(take, self._parts, starts)
        for part, start, own in zip(self._parts, starts, found, strict=False):
            if (own := own or take(part, start)) is None:
                raise InputError(f"{quoted(part.path.name)} changed while it was read. Try again.")
            tables.append(own[0])
            positions.append(own[1])
            progress((start + part.height) / max(self.shape[0], 1))
        try:
            rows = (
                pa.concat_tables(tables, promote_options="permissive").unify_dictionaries().combine_chunks()
            )
        except pa.ArrowException as error:
            raise InputError(
                f"A column has different types in different files ({quoted(str(error))}). Make them agree, "
                f"or give {option('batches', False)} to treat each file on its own."
            ) from None
        return SampledTable(
            self._interpreted(rows, np.concatenate(positions)), self.shape[0], sampler.rate == 1
        )

    def batches(self, known: KnownColumns, height: int) -> Iterator[Batch]:
        self._check_size()
        done = 0
        for file, part in zip(self.files, self._parts, strict=True):
            start = 0
            for rows in part.tables(height):
                yield ParquetBatch(
                    file, start, (done := done + len(rows)) / max(self.shape[0], 1), rows, self.options
                )
                start += len(rows)
