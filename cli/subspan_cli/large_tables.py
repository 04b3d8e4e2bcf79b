"""Decide whether a command reads a table in batches, and fit or fill it that way."""

from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext, suppress

from subspan.data.observations import Observations
from subspan.data.schema import RowKind, Schema, infer_schema
from subspan.errors import InputError
from subspan.io.batches.base import BatchedTable
from subspan.io.batches.opening import open_batched
from subspan.io.formats.base import origin_of
from subspan.io.options import ReadOptions
from subspan.io.places import Place
from subspan.io.reading import blaming
from subspan.io.tables.wide import WideLayout
from subspan.settings import Settings
from subspan.source.policy import Policy
from subspan_cli import terminal

_LARGE = 6_000_000  # Completing a table of this many cells at once takes about 800 MB.
_TALL = 20  # A table has at least this many rows for each column. Anything wider is a matrix.


def workers(scheduler: str | None) -> AbstractContextManager[Executor | None]:
    """Connect to a Dask scheduler if one is given. Otherwise the work is done in this process."""
    from subspan.serving.workers import Workers

    return Workers(scheduler=scheduler) if scheduler else nullcontext()


def open_table(
    place: Place,
    reading: ReadOptions,
    settings: Settings | None,
    wanted: bool | None,
    *,
    any_size: bool = False,
) -> BatchedTable | None:
    """Open a table that may be large, or of `any_size`. To fail is an error only if batches are `wanted`."""
    if wanted is False or (not wanted and not any_size and _is_short_text(place)):
        return None
    try:
        with blaming(repr(place.name)):
            table = open_batched(place, reading, settings)
    except InputError:
        if wanted:
            raise
        return None  # The ordinary reader says what is wrong, and carries on with a folder's other files.
    if table is None and wanted:
        raise InputError(
            "--batches takes a table with a line for each row: a CSV or TSV file that is not UTF-16, a "
            "Parquet file, or a folder of Parquet files with the same columns. Convert the data, or leave "
            "the flag out."
        )
    return table


def _is_short_text(place: Place) -> bool:
    """Tell whether a file is too short to be large, since each cell of plain text takes at least a byte."""
    with suppress(OSError):
        if place.path and place.path.suffix in (".csv", ".tsv"):
            return place.path.stat().st_size < _LARGE
    return False


def large_schema(table: BatchedTable) -> Schema | None:
    """Return the schema of a table's first rows, or None unless it is large, tall and in the wide layout."""
    height, width = table.shape
    if height * width < _LARGE or height < _TALL * width:
        return None
    try:
        first = table.first_rows
        is_wide = isinstance(origin_of(first).layout, WideLayout)
        return infer_schema(first, table.settings or Settings(), alone=True) if is_wide else None
    except InputError:
        return None  # The first rows alone may not be enough to read it by.


def holds_many_records(table: BatchedTable) -> bool:
    """Tell whether a table is large, and either has independent rows or cannot be read whole.

    A series that can be read whole is, because its order tells more than a sample of its rows does.
    """
    if (schema := large_schema(table)) is None:
        return False
    if table.exceeds_limits or (schema.rows is RowKind.RECORDS and schema.rows_are_exchangeable):
        return True
    terminal.note(
        "The order of the rows seems to matter, so they are all read at once. If they are independent "
        "records, --batches needs far less memory."
    )
    return False


def read_sample(table: BatchedTable, executor: Executor | None, *, uniform: bool = False) -> Observations:
    """Read rows from throughout a table. A note says so, unless they are all of its rows."""
    with terminal.progress(f"Sampling {table.path.name}") as advance, blaming(repr(table.path.name)):
        observations, height, is_whole = table.sample(advance, executor, uniform=uniform)
    if not isinstance(origin_of(observations).layout, WideLayout):
        raise InputError(
            f"{table.path.name!r} seems to have a line for each cell, and batches need a line for each row. "
            "Give --no-batches, or --layout wide if it has."
        )
    if not is_whole:
        terminal.note(
            f"Using {observations.shape[0]:,} rows from throughout the {height:,} of {table.path.name}."
        )
    return observations


def table_to_summarize(
    place: Place,
    reading: ReadOptions,
    settings: Settings,
    policy: Policy,
    wanted: bool | None,
    *,
    is_plain: bool,
) -> BatchedTable | None:
    """Open a site's table if a sample of its rows is to be summarised. That can describe only the columns."""
    # Under privacy, no row may affect which others are used, as it would by shifting their positions.
    needs_rows = policy.shared_sides(None) in ("both", "rows") or settings.row_labels or settings.row_count
    if not is_plain or needs_rows or policy.epsilon is not None:
        if wanted:
            raise InputError(
                "With --batches, a sample of the rows is summarised, and only the columns are shared. So it "
                "cannot go with privacy, shared rows, --mask or --no-join. Leave one of them out."
            )
        return None
    if (table := open_table(place, reading, settings, wanted)) is None or wanted or table.is_partitioned:
        return table
    if (schema := large_schema(table)) is None:
        return None
    return table if policy.sides == "columns" or schema.private_rows or table.exceeds_limits else None
