"""Append the results of batches to a file, which appears whole or not at all."""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

from subspan.data.labels import quoted
from subspan.errors import InputError
from subspan.io.atomic import finish, replacing
from subspan.io.batches.base import Piece
from subspan.io.batches.opening import format_of
from subspan.io.registry import split_extension
from subspan.io.unpacking import packed


@contextmanager
def appending(path: Path, pending: ExitStack) -> Iterator[Callable[[Piece], None]]:
    """Open a CSV, TSV or Parquet file, and yield a function that appends a piece to it.

    The file takes its place when `pending` closes without an error, together with the other outputs.
    """
    destination = pending.enter_context(replacing(path))
    with ExitStack() as stack:
        file = stack.enter_context(packed(destination, split_extension(path.name)[1], ""))
        yield (
            _ParquetJoiner(file, stack).append
            if format_of(path.name) == "parquet"
            else _TextJoiner(file).append
        )
    finish(destination)


class _TextJoiner:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._is_first = file, True

    def append(self, piece: Piece) -> None:
        lines = io.TextIOWrapper(io.BytesIO(piece.content), "latin-1", newline="")
        heading = 0 if self._is_first else sum(map(len, islice(lines, piece.heading)))
        self._file.write(piece.content[heading:])
        self._is_first = False


class _ParquetJoiner:
    """Writes each piece as a row group, in the types of the first."""

    def __init__(self, file: IO[bytes], stack: ExitStack) -> None:
        self._file, self._stack = file, stack
        self._writer: Any = None

    def append(self, piece: Piece) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        rows = piece.content
        if isinstance(rows, bytes):
            rows = pq.read_table(pa.BufferReader(rows), use_threads=False)
        if self._writer is None:
            self._writer = self._stack.enter_context(pq.ParquetWriter(self._file, rows.schema))
        try:
            rows = rows.cast(self._writer.schema)
        except (pa.ArrowException, ValueError) as error:
            raise InputError(
                f"Later rows do not fit the column types of the first ones ({quoted(str(error))}), as when a "
                "column of numbers comes to hold a limit such as <0.5. Write the result as .csv."
            ) from None
        self._writer.write_table(rows)
