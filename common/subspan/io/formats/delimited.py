"""CSV, TSV and other delimited text.

The reader detects the file's `Dialect`. A result in the input's format is a copy of the file in which only
the gaps change. Text that a spreadsheet would run as a formula is escaped with an apostrophe when it is
written, and unescaped when it is read.
"""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, time
from functools import lru_cache, partial
from itertools import chain, count, islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subspan.data.labels import label_text
from subspan.errors import InputError
from subspan.io.encoding import encoding_warnings, find_encoding
from subspan.io.formats.base import Codec, Decoded, InputFile, OutputFile
from subspan.io.limits import Limits
from subspan.io.options import ReadOptions
from subspan.io.tables.numbers import glance
from subspan.io.tables.preamble import Preamble, find_preamble
from subspan.io.tables.sheet import Edit, Sheet
from subspan.io.tables.table import Table, TableBuilder
from subspan.wording import option

# Leading apostrophes match too, so that the label '=x stays distinct from the escaped label =x.
_FORMULA = r"'*\s*[=+\-@]"
# This sentinel occurs in no real text, so a field that ends in it has run to the end of the file.
_END = "\uffff"
_SAMPLED_LINES = 500  # The dialect is detected from this many lines, which outlasts any usual preamble.
# This many characters are parsed at a time, so that the limits are checked as the table grows.
_CHUNK = 2**20
_STARTS_FORMULA = re.compile(_FORMULA).match
# These look like formulas but are harmless: "---", "-1.5e-3", "-6.3 b", "+44 20 7946", "-ve", "- see above".
_IS_HARMLESS = re.compile(
    r"[-+]+|[-+] ?(?:[0-9.,' ]+(?:[eE][+-]?[0-9]+)?(?: [a-z]{1,3}| ?[*#†‡]+|%)?"
    r"|[^\W\d_]+(?:[ ,.]+[^\W\d_]*)*+)"
).fullmatch
_FORMULA_IN_TITLE = re.compile(r'(?:^|(?<=[,;\t]))(?=[\s"]*(?:[=@]|[+-](?![-+\s]*$)))')


@dataclass(frozen=True)
class Dialect:
    """The conventions that a delimited text file follows.

    Attributes:
        mark: The byte-order mark.
        preamble: The number of leading lines that have no fields: Excel's "sep=;", comments and titles.
        header_mark: The comment marker, such as "# ", that precedes the header.
        quoted_fields: The fields that are quoted even where they need no quotes.
        content: The original file.
        spans: For each record with a line break inside quotes, the number of lines of text that it takes.
    """

    delimiter: str = ","
    encoding: str = "utf-8"
    mark: bytes = b""
    line_end: str = "\n"
    preamble: int = 0
    header_mark: str = ""
    quoted_header: bool = False
    quoted_fields: frozenset[int] = frozenset()
    decimal: str = "."
    content: bytes = field(default=b"", repr=False)
    spans: dict[int, int] = field(default_factory=dict, repr=False)

    def open(self) -> IO[str]:
        file = io.BytesIO(self.content)
        file.seek(len(self.mark))
        return io.TextIOWrapper(file, self.encoding, newline="")


def read(source: InputFile) -> Decoded:
    source.limits.check("values", source.content.count(b"\n"))
    dialect = find_dialect(source)
    notes = encoding_warnings(source.content, dialect.encoding, source.options.encoding)
    return Decoded(parse(dialect, source.limits), dialect, notes=notes)


def find_dialect(source: InputFile) -> Dialect:
    content, options = source.content, source.options
    encoding, mark = find_encoding(content, options.encoding)
    if not (options.guess or options.encoding or encoding.startswith("utf")):
        raise InputError(
            "The file is not Unicode, and nothing may be guessed from the data, as under differential "
            f"privacy. Name its encoding, as with {option('encoding', encoding)}."
        )
    start = Dialect(encoding=encoding, mark=mark, content=content).open().read(2**18)
    if len(re.findall(r"[\0-\x08]", start[:4096])) > 4:
        raise InputError(
            "The file is not a table or a matrix in any format that Subspan reads. Save it as CSV."
        )
    return replace(_find_dialect(start, options), encoding=encoding, mark=mark, content=content)


def parse(dialect: Dialect, limits: Limits, skipped: int = 0) -> Table:
    """Split the dialect's content into cells. If it is an excerpt, it lacks `skipped` of the file's lines."""
    builder, text = TableBuilder(limits), dialect.open()
    builder.add_lines([text.readline()[:0] for _ in range(dialect.preamble)], typed=False)
    text.read(len(dialect.header_mark))
    while lines := text.readlines(_CHUNK):
        _check_lengths(lines, dialect, limits)
        if '"' in "".join(lines):
            builder.add_lines(_records(lines, text, builder.height, dialect, limits, skipped), typed=False)
        else:
            _add_unquoted(builder, lines, dialect.delimiter)
    table = builder.finish(source="text", delimiter=dialect.delimiter)
    if pc.any(pc.starts_with(table.texts, "'")).as_py():
        table = replace(table, texts=pc.replace_substring_regex(table.texts, f"^'({_FORMULA})", r"\1"))
    return table


def _check_lengths(lines: list[str], dialect: Dialect, limits: Limits) -> None:
    if max(map(len, lines)) > limits.axis_length:
        limits.check("axis_length", max(line.count(dialect.delimiter) for line in lines))


def _add_unquoted(builder: TableBuilder, lines: list[str], delimiter: str) -> None:
    """Split lines that have no quotes with Arrow, which is several times as fast as the csv module."""
    texts = pa.array(lines, pa.large_string())
    if delimiter == " ":
        texts = pc.replace_substring_regex(pc.utf8_trim_whitespace(texts), "  +", " ")
    texts = pc.ascii_rtrim(texts, "\r\n")
    is_blank = pc.equal(pc.binary_length(texts), 0)
    records = pc.split_pattern(pc.if_else(is_blank, None, texts), delimiter)
    widths = pc.list_value_length(records).fill_null(0).to_numpy().astype(np.int32)
    builder.add(records.flatten(), np.zeros(widths.sum(), np.int8), widths)


def _records(
    lines: list[str], rest: IO[str], first: int, dialect: Dialect, limits: Limits, skipped: int
) -> Iterator[list[str]]:
    """Parse the records that start in `lines`. `first` is the position of the first one in the table."""

    def more() -> Iterator[str]:
        while line := rest.readline():
            _check_lengths([line], dialect, limits)
            yield line
        yield _END

    texts = chain(lines, more())
    reader = csv.reader(
        map(str.strip, texts) if dialect.delimiter == " " else texts,
        delimiter=dialect.delimiter,
        skipinitialspace=True,
    )
    done = 0
    with contextlib.suppress(csv.Error):
        for record in reader:
            if record and record[-1].endswith(_END):
                break
            if reader.line_num > done + 1:
                dialect.spans[first] = reader.line_num - done
            yield record
            done, first = reader.line_num, first + 1
            if done >= len(lines):
                return
    line = skipped + first + sum(dialect.spans.values()) - len(dialect.spans) + 1
    raise InputError(f"Line {line} opens a quote that is never closed, or has a huge field. Fix that line.")


def _find_dialect(start: str, options: ReadOptions) -> Dialect:
    texts = re.split(r"\r\n?|\n", start, maxsplit=_SAMPLED_LINES)[:_SAMPLED_LINES]
    lines = [line for line in texts[options.skip :] if line.strip()]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    declared = re.match(r'"?sep=([^\w"\r\n])"?(?=[\r\n])', start)
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(lines, options))
    if declared or options.skip is not None or not options.guess:
        preamble = Preamble(int(bool(declared)))
    else:
        preamble = find_preamble(texts, delimiter, options)
    cell = re.compile(rf' *("(?:[^"]|"")*"|[^{re.escape(delimiter)}]*) *(?:{re.escape(delimiter)}|$)')
    used = [line for line in texts[preamble.lines :] if delimiter in line] or lines
    split = [cell.findall(line) for line in used[:1] + used[1:][-20:]] or [[""]]
    names = [text for text in split[0] if text]
    # Only a cell that could do without quotes shows whether its field is always quoted.
    votes: Counter[int] = Counter()
    for line in split[len(split) // 2 :]:
        for position, text in enumerate(line):
            if text and delimiter not in text and '"' not in text[1:-1]:
                votes[position] += 1 if text.startswith('"') else -1
    line_end = re.search(r"\r\n?|\n", start)
    return Dialect(
        delimiter,
        line_end=line_end[0] if line_end else "\n",
        preamble=preamble.lines,
        header_mark=preamble.header_mark,
        quoted_header=bool(names) and all(text.startswith('"') for text in names),
        quoted_fields=frozenset(+votes),
    )


def _find_delimiter(lines: list[str], options: ReadOptions) -> str:
    """Return the first delimiter that splits most lines and isolates some numbers or blanks.

    The comma is tried late, because it may be a decimal mark.
    """
    if not options.guess:
        # Only the first line is used, so that the choice does not depend on the values below it.
        return next((mark for mark in "\t;|, " if mark in "".join(lines[:1]).strip(" ")), ",")
    lines = [line[:10_000] for line in lines[len(lines) // 3 :]]
    commas = [match[1] for line in lines if (match := re.fullmatch(r"-?\d+(,\d+)?", line))]
    if len(commas) == len(lines) and any(commas) and not all(commas):
        return ";"  # This is a single column with decimal commas.
    for delimiter in "\t;|, ":
        records = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]
        split = [record for record in records if len(record) > 1]
        # A blank at the very end may be a stray tab or semicolon after the last comma-separated field.
        cells = [
            cell.strip() for record in split for cell in record[: -1 if not record[-1].strip() else None]
        ]
        _, words = glance(pa.array([cell or "NA" for cell in cells], pa.large_string()), options)
        if len(split) >= 0.5 * len(records) and not words.all():
            return delimiter
    return max(",;\t", key="".join(lines).count)


def write(output: OutputFile, file: IO[bytes]) -> None:
    sheet, dialect = output.sheet(), _dialect(output)
    file.write(dialect.mark)
    text, formatter = io.TextIOWrapper(file, dialect.encoding, newline=""), _LineFormatter(dialect)
    try:
        text.writelines(
            formatter.plain(sheet) if sheet.edits is None else formatter.edited(sheet.edits, sheet.shape[1])
        )
    except UnicodeEncodeError as error:
        raise InputError(
            f"The input's encoding, {dialect.encoding}, has no {error.object[error.start]!r}. "
            "Save the input as UTF-8, or write another format."
        ) from None
    finally:
        text.flush()
        text.detach()


def csv_lines(lines: Iterable[list[Any]]) -> Iterator[bytes]:
    """Encode lines of cells as standard CSV. Text that a spreadsheet would run is escaped, as in a result."""
    texts = _LineFormatter(Dialect(",")).plain(Sheet(lines, (0, 0), False, []))
    return (text.encode(errors="replace") for text in texts)


def records_as_csv(records: Sequence[Mapping[str, Any]]) -> bytes:
    """Write records that have the same keys as a CSV file."""
    return b"".join(csv_lines([list(records[0]), *(list(record.values()) for record in records)]))


def charset(output: OutputFile) -> str:
    dialect = _dialect(output)
    if dialect.encoding.startswith("utf-"):
        return dialect.encoding[:6].rstrip("-") if dialect.mark else dialect.encoding.replace("6-", "6")
    return dialect.encoding.replace("cp125", "windows-125")


def _dialect(output: OutputFile) -> Dialect:
    """Return the input's dialect if the result keeps its format, or else the standard dialect."""
    origin = output.origin
    if origin.format != output.format.name or origin.form is None or origin.layout is None:
        return Dialect("\t" if output.format.name == "tsv" else ",")
    dialect: Dialect = origin.form
    if not output.matrix:
        dialect = replace(dialect, quoted_fields=frozenset())
    return replace(dialect, decimal=origin.layout.decimal)


class _LineFormatter:
    """Formats a result as lines of text in one dialect."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect, self.delimiter = dialect, dialect.delimiter
        mark = re.escape(dialect.delimiter)
        # A spreadsheet in another locale splits at other delimiters, and would run a formula that follows
        # one.
        self.needs_quotes = re.compile(rf'[{mark}"\r\n]|[,;\t]\s*[-=+@]').search
        # A field includes its padding. If the delimiter is a space, that is every space but one.
        self.fields = re.compile(rf'(?:^|{mark})( *(?:"(?:[^"]|"")*+")?[^{mark}]*)').findall
        if dialect.delimiter == " ":
            self.fields = re.compile(r'(?:^| )(\s*(?="|\S)(?:"(?:[^"]|"")*+")?[^ ]*(?: +$)?)').findall
        self.may_have_formula = re.compile(
            r"(?:^|[,;\t|" + mark + r'])[\s"]*(?:[=@+]|-(?![0-9.]+(?:' + mark + r"|\s*$)))"
        ).search
        # A long table repeats each label on thousands of lines.
        # The cache must not refer to `self`, since a cycle would keep each batch of a large file in memory.
        self.text = lru_cache(maxsize=2**16)(partial(_as_field, self.needs_quotes))

    def plain(self, sheet: Sheet) -> Iterator[str]:
        for number, line in enumerate(sheet.lines):
            is_header = sheet.header and number == 0
            quoted = (
                range(len(line) * self.dialect.quoted_header) if is_header else self.dialect.quoted_fields
            )
            yield self._new_line(line, quoted)

    def edited(self, edits: Iterable[Edit], width: int) -> Iterator[str]:
        lines, done, last = self._input_lines(), 0, "\n"
        for line, fields, cells, added in edits:
            if line > done:
                for last in islice(lines, line - done):
                    yield last
                done = line
            if added:
                if not last.endswith(("\n", "\r")):
                    yield (last := self.dialect.line_end)
                new = [None] * max(width, max(fields) + 1)
                for position, cell in zip(fields, cells, strict=True):
                    new[position] = cell
                yield self._new_line(new, self.dialect.quoted_fields)
                continue
            original, done = next(lines), done + 1
            parts = self._split(bare := original.rstrip("\r\n"))
            for position, cell in zip(fields, cells, strict=True):
                parts += [""] * (position + 1 - len(parts))
                formatted = self._cell(cell, position in self.dialect.quoted_fields)
                parts[position] = (
                    _padded_like(parts[position], formatted) if " " in parts[position] else formatted
                )
            yield (last := self.delimiter.join(parts) + original[len(bare) :])
        yield from lines

    def _input_lines(self) -> Iterator[str]:
        """Yield the input's records as text, with any formula escaped."""
        text, spans = self.dialect.open(), self.dialect.spans
        for number, line in zip(count(), text):
            if number in spans:
                line += "".join(islice(text, spans[number] - 1))
            if number < self.dialect.preamble:
                line = _FORMULA_IN_TITLE.sub("'", line)
            elif ("-" in line or "=" in line or "+" in line or "@" in line) and self.may_have_formula(line):
                bare = line.rstrip("\r\n")
                line = self.delimiter.join(map(self._escaped, self._split(bare))) + line[len(bare) :]
            yield line

    def _split(self, line: str) -> list[str]:
        return self.fields(line) if '"' in line or self.delimiter == " " else line.split(self.delimiter)

    def _escaped(self, field: str) -> str:
        text = field.strip()
        if is_quoted := text.startswith('"'):
            text = text[1:].removesuffix('"').replace('""', '"').strip()
        if not text.startswith("'") and _is_formula(text):
            return self.text(text, is_quoted)
        if not is_quoted and any(map(_is_formula, re.split("[,;\t]", text)[1:])):
            return self.text(text, True)
        return field

    def _new_line(self, line: list[Any], quoted: Container[int]) -> str:
        cells = [self._cell(cell, position in quoted) for position, cell in enumerate(line)]
        return (self.delimiter.join(cells) or '""') + self.dialect.line_end

    def _cell(self, cell: Any, in_quotes: bool) -> str:
        if isinstance(cell, float):
            text = repr(cell).removesuffix(".0").replace(".", self.dialect.decimal)
            return f'"{text}"' if in_quotes or self.delimiter in text else text
        if cell is None:
            return '""' if self.delimiter == " " else ""
        return self.text(label_text(cell) if isinstance(cell, date | time) else str(cell), in_quotes)


def _as_field(needs_quotes: Callable[[str], object], text: str, in_quotes: bool) -> str:
    text = "'" + text if _is_formula(text) else text
    return '"' + text.replace('"', '""') + '"' if in_quotes or needs_quotes(text) else text


def _is_formula(text: str) -> bool:
    return bool(_STARTS_FORMULA(text)) and not _IS_HARMLESS(text)


def _padded_like(old: str, new: str) -> str:
    """Pad a filled cell like the one that it replaces, so that aligned columns stay aligned."""
    left, right = len(old) - len(old.lstrip(" ")), len(old) - len(old.rstrip(" "))
    if left == len(old):
        return new.rjust(left) if left > 1 else " " + new
    return (new + " " * right).rjust(len(old)) if left > 1 else " " * left + new + " " * right


CODEC = Codec(read, write, charset=charset)
