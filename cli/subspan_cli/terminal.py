"""Printing results to stdout and messages to stderr. Users' text is never read as markup or control codes."""

import io
import json
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime

from pydantic_core import to_jsonable_python
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

_Rows = Iterable[Sequence[object]]
_DIRECTION_CONTROLS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def escape_unencodable() -> None:
    """Make the output streams escape any character that their encoding lacks, instead of failing."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def printable(text: object, keep: str = "") -> str:
    """Escape the control characters in `text`, except those in `keep`."""
    return "".join(
        character.encode("unicode_escape").decode()
        if character not in keep
        and (
            unicodedata.category(character) in ("Cc", "Cs")
            or unicodedata.bidirectional(character) in _DIRECTION_CONTROLS
        )
        else character
        for character in str(text)
    )


def _print(text: object, *, stderr: bool, style: str = "") -> None:
    # Soft wrapping keeps a token or a command on one line, to be copied or piped.
    Console(stderr=stderr, soft_wrap=True).print(Text(printable(text, keep="\n"), style=style))


def say(text: object = "", style: str = "") -> None:
    """Print a result, on stdout."""
    _print(text, stderr=False, style=style)


def note(text: object = "") -> None:
    """Print a remark for the person at the terminal, on stderr."""
    _print(text, stderr=True)


def warn(text: object) -> None:
    _print(f"Warning: {text}", stderr=True, style="yellow")


def fail(text: object) -> None:
    _print(f"Error: {text}", stderr=True, style="red")


def print_json(value: object) -> None:
    """Print models, paths, dates and plain values as JSON: on one line, unless a person is reading."""
    indent = 2 if sys.stdout.isatty() else None
    print(json.dumps(to_jsonable_python(value, inf_nan_mode="null"), indent=indent), flush=True)


def print_table(headings: Sequence[str], rows: _Rows) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell_text(cell)) for cell in row))
    # Cells are not wrapped in a pipe, so that grep can find them.
    Console(width=None if sys.stdout.isatty() else 10_000).print(table)


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime):
        return f"{cell.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
    if isinstance(cell, float):
        return number(cell)
    return "-" if cell is None else printable(cell)


def number(value: float) -> str:
    """Format a number with at least three significant digits, avoiding an exponent for everyday sizes."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Show a progress bar on a terminal, and yield a function that takes the fraction done."""
    console = Console(stderr=True)
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    ) as display:
        task = display.add_task(printable(description), total=None)
        yield lambda share: display.update(task, total=1, completed=share)


def print_listing(value: object, headings: Sequence[str], rows: _Rows, as_json: bool) -> None:
    if as_json:
        print_json(value)
    else:
        print_table(headings, rows)


def print_outcome(value: object, sentence: str, as_json: bool) -> None:
    if as_json:
        print_json(value)
    else:
        say(sentence)
