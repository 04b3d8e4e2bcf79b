"""Keeping a library's remarks on a file off the terminal and out of the logs."""

import ctypes
import logging
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from subspan.data.labels import quoted
from subspan.errors import InputError

T = TypeVar("T")
_CLOSE_ON_EXEC = 1  # MFD_CLOEXEC in memfd_create(2)


@contextmanager
def parsing(title: str, *, private: bool = False) -> Iterator[None]:
    """Report whatever a library raises on a file's bytes as damage to the file.

    Only the library's calls belong inside, so that a fault of Subspan's own is never blamed on the file.
    With `private` the library's words are dropped, since they may quote a patient's fields.
    """
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise damaged(title, "" if private else str(error)) from (None if private else error)


def parsed(title: str, items: Iterable[T]) -> Iterator[T]:
    """The items of a library's lazy reader, under `parsing`. What the caller does with them is not."""
    with parsing(title):
        yield from items


def damaged(title: str, detail: str = "") -> InputError:
    detail = f" ({quoted(detail)})" if detail else ""
    return InputError(f"The {title} file is damaged or cut short{detail}. Export it again.")


@contextmanager
def needing(extra: str | None, users: str) -> Iterator[None]:
    """Turn a failed import into an `InputError` with the command that installs the extra."""
    try:
        yield
    except ModuleNotFoundError as error:
        if extra is None or (error.name or "").startswith("subspan"):
            raise
        raise InputError(
            f"{users} need the package {error.name}, which is not installed. "
            f'In Subspan\'s folder, run: pip install ".[{extra}]"'
        ) from None


@contextmanager
def silenced(*loggers: logging.Logger) -> Iterator[None]:
    """Drop warnings, and the records of `loggers`. They quote a file's fields, which may be a patient's."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    for logger in loggers:
        logger.addFilter(drop)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)


@contextmanager
def scratch_path() -> Iterator[Path]:
    """The path of an empty file. On Linux it is in memory, and has no name in any folder.

    Other systems have no such file. There it is in a folder that only this user can open, which is removed.
    """
    if (descriptor := _file_in_memory()) is not None:
        with os.fdopen(descriptor, "rb") as file:
            yield Path(f"/proc/self/fd/{file.fileno()}")
    else:
        with tempfile.TemporaryDirectory(prefix="subspan-") as folder:
            yield Path(folder, "scratch")


def _file_in_memory() -> int | None:
    """The descriptor of a new one, where the system has such files.

    The C library is asked, since conda's builds of Python lack `os.memfd_create`.
    """
    if not Path("/proc/self/fd").is_dir() or not hasattr(library := ctypes.CDLL(None), "memfd_create"):
        return None
    descriptor: int = library.memfd_create(b"subspan", _CLOSE_ON_EXEC)
    return descriptor if descriptor >= 0 else None
