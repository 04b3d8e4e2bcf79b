"""How a command ends when it fails or is stopped: with one plain message and a non-zero exit status."""

import re
import shlex
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from subspan.errors import SubspanError
from subspan.io.options import ReadOptions
from subspan_cli import terminal

EXPECTED = (SubspanError, OSError, MemoryError)
# This matches a token, or a URL that may hold a password. Errors get copied into logs and emails.
_SECRET = re.compile(r"^--(?:admin-)?token|:/.*[@?]", re.DOTALL)


def describe(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Use a smaller input, or a machine with more."
    if isinstance(error, OSError) and not isinstance(error, SubspanError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}. Check the path and its permissions."
    return str(error)


@contextmanager
def reported() -> Iterator[None]:
    """Print warnings and expected errors without the source lines that Python would add."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: terminal.warn(message)
        try:
            yield
        except EXPECTED as error:
            terminal.fail(describe(error))
            fixes = error.cures if isinstance(error, SubspanError) else ()
            if commands := corrected_commands(sys.argv[1:], fixes):
                terminal.note("That is:" if len(commands) == 1 else "That is, one of:")
                for command in commands:
                    terminal.note(f"  {command}")
            sys.exit(1)


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Turn a stop signal into `SystemExit`, so that child processes and partial files are cleaned up.

    Further signals are ignored, so that a second Ctrl-C does not interrupt the clean-up.
    """
    numbers = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    # Under nohup, a hang-up is meant to be ignored.
    numbers = [each for each in numbers if each.name != "SIGHUP" or signal.getsignal(each) != signal.SIG_IGN]

    def stop(number: int, _: object) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_IGN)
        sys.exit(128 + number)

    previous = {each: signal.signal(each, stop) for each in numbers}
    try:
        yield
    finally:
        for each, handler in previous.items():
            signal.signal(each, handler)


def corrected_commands(arguments: Sequence[str], fixes: Sequence[str]) -> list[str]:
    """Return the typed command with each fix's reading flags applied, or nothing if it holds a secret.

    >>> corrected_commands(["inspect", "my data.csv", "--rows", "id"], ["--rows Date,Time"])
    ["subspan inspect 'my data.csv' --rows Date,Time"]
    """
    if any(map(_SECRET.search, arguments)):
        return []
    end = arguments.index("--") if "--" in arguments else len(arguments)
    commands = []
    for added in map(shlex.split, fixes):
        if _option(added[0]) in ReadOptions.model_fields:
            kept = _without(arguments[:end], set(map(_option, added)) - {None})
            commands.append(shlex.join(["subspan", *kept, *added, *arguments[end:]]))
    return commands


def _option(argument: str) -> str | None:
    match = re.match(r"--(?:no-)?([a-z-]+)", argument)
    return match[1].replace("-", "_") if match else None


def _without(arguments: Sequence[str], options: set[str | None]) -> list[str]:
    kept, remaining = [], iter(arguments)
    for argument in remaining:
        if (name := _option(argument)) is None or name not in options:
            kept.append(argument)
        elif "=" not in argument and not _is_switch(name):
            next(remaining, None)
    return kept


def _is_switch(name: str) -> bool:
    field = ReadOptions.model_fields.get(name)
    return field is not None and field.annotation in (bool, bool | None)
