"""What a format's module is given, and what it gives back."""

import importlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any, NamedTuple

from subspan.data.blocks import Completed
from subspan.data.labels import quoted
from subspan.data.observations import Observations
from subspan.io.formats.libraries import needing
from subspan.io.limits import Limits
from subspan.io.options import ReadOptions
from subspan.io.registry import FORMATS, Format

if TYPE_CHECKING:
    from subspan.io.tables.interpret import Layout
    from subspan.io.tables.sheet import Sheet
Beside = Callable[[str], bytes | None]


def nothing_beside(extension: str) -> None:
    """What lies beside an upload."""


@dataclass(frozen=True, eq=False, repr=False)
class FileOrigin:
    """What it takes to write a result the way that its input was written.

    Attributes:
        format: A key of `FORMATS`.
        extension: The file's, followed by that of its packing if it had one.
        form: The format's own details, such as a CSV dialect or a sheet's name.
        layout: Where a table's cells were.
        gathered: Whether the labels were gathered from the lines of a long table.
        member: The file's name inside its zip archive.
        page: Which of a stack's matrices it is, from 0.
    """

    format: str
    extension: str
    form: Any = None
    layout: "Layout | None" = None
    gathered: bool = False
    member: str | None = None
    page: int | None = None
    stack_dimension: str | None = None


@dataclass(frozen=True, repr=False)
class Input:
    """A file to read, already unpacked.

    Attributes:
        as_mask: Whether only light and dark matter in an image.
        beside: Gives the content of the file with some extension that lies beside this one, if there is one.
    """

    content: bytes
    format: Format
    options: ReadOptions
    limits: Limits
    as_mask: bool = False
    beside: Beside = nothing_beside


class Decoded(NamedTuple):
    """What a file holds.

    Attributes:
        found: A `Table`; an array of two or three dimensions, with NaN for a gap; or `Observations`.
        form: Whatever the writer needs to give the file back as it was. It must pickle.
        labels: Those of an array's rows and columns.
        notes: Warnings for the report.
    """

    found: Any
    form: Any = None
    labels: Sequence[Sequence[Any] | None] = (None, None)
    notes: Sequence[str] = ()
    stack_dimension: str | None = None


@dataclass(frozen=True, repr=False)
class Output:
    """A file to write. It holds the `matrix`, or the intervals at `level`, or both."""

    result: Completed
    format: Format
    matrix: bool = True
    level: float | None = None

    @property
    def observations(self) -> Observations:
        return self.result.observations

    @property
    def origin(self) -> FileOrigin:
        return origin_of(self.observations)

    @property
    def form(self) -> Any:
        """The input's `Decoded.form`, if this file is that input completed. Otherwise None."""
        own = FORMATS.get(self.origin.format)
        is_own = own is self.format or (own is not None and own.written_as in self.format.extensions)
        return self.origin.form if self.matrix and is_own else None

    def sheet(self) -> "Sheet":
        """The lines of a table: the input's own if it has a `form`, or else those of a plain table."""
        from subspan.io.tables.sheet import interval_sheet, wide_sheet

        if not self.matrix and self.level is not None:
            return interval_sheet(self.result, self.level)
        if (layout := self.origin.layout) is None:
            return wide_sheet(self.result)
        return layout.sheet(self.result, verbatim=self.form is not None)


class Codec(NamedTuple):
    """The functions that read and write a format. Each format's module defines one, named `CODEC`.

    Attributes:
        read: Decodes a file. It checks each size against the limits before it allocates the memory.
        write: Writes a result. It never seeks, since the file may be a pipe, and it uses no other file.
        check: Raises whatever `write` would raise, so that the user learns of it before the completion runs.
        charset: Returns the name of a text format's encoding, for the Content-Type of a download.
    """

    read: Callable[[Input], Decoded]
    write: Callable[[Output, IO[bytes]], None]
    check: Callable[[Output], object] | None = None
    charset: Callable[[Output], str] | None = None


def codec_of(file_format: Format) -> Codec:
    """Import a format's module and return its codec. Raise `InputError` if its library is not installed."""
    with needing(file_format.extra, f"{file_format.title} files"):
        codec: Codec = importlib.import_module(f"subspan.io.formats.{file_format.module}").CODEC
    return codec


def origin_of(observations: Observations) -> FileOrigin:
    """Where the observations were read from. Those that came from no file count as a plain CSV file."""
    origin = observations.origin
    return origin if isinstance(origin, FileOrigin) else FileOrigin("", ".csv")


def listed(names: Iterable[str]) -> str:
    """The first of some names, for a message that offers a choice."""
    names = list(names)
    return ", ".join(map(quoted, names[:20])) + ", ..." * (len(names) > 20)


class Revision(NamedTuple):
    """One line of the result.

    Attributes:
        line: The input's line that it stands for, from 0; or None, if it is new.
        changes: The cells that differ from the input's, by field.
    """

    line: int | None
    changes: dict[int, Any]


def revisions(output: Output) -> Iterator[Revision]:
    """Every line of a result that goes back in its input's own format."""
    edits, layout, done = output.sheet().edits, output.origin.layout, 0
    assert edits is not None
    assert layout is not None
    for edit in edits:
        yield from (Revision(line, {}) for line in range(done, edit.line))
        done = max(done, edit.line + (not edit.added))
        yield Revision(None if edit.added else edit.line, dict(zip(edit.fields, edit.cells, strict=True)))
    yield from (Revision(line, {}) for line in range(done, len(layout.table.widths)))


def revised_columns(output: Output, columns: list[list[Any]]) -> list[list[Any]]:
    """The input's `columns`, which stood under one line of header, with the changes and the new lines."""
    rows: list[int | None] = []
    changed = []
    for line, changes in revisions(output):
        if line != 0:
            changed += [(field, len(rows), cell) for field, cell in changes.items()]
            rows.append(line)
    columns = [[None if line is None else column[line - 1] for line in rows] for column in columns]
    for field, row, cell in changed:
        columns[field][row] = cell
    return columns
