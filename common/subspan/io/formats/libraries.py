"""Helpers for calling the third-party libraries that parse and write files."""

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
    """Report any exception that a library raises while parsing as damage to the file.

    Put only the library's calls inside, so that a bug in Subspan is never blamed on the file. With `private`,
    the library's message is left out, because it may quote a patient's data.
    """
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise damaged(title, "" if private else str(error)) from (None if private else error)


def parsed(title: str, items: Iterable[T]) -> Iterator[T]:
    """Iterate over a library's lazy reader inside `parsing`. The caller's loop body stays outside it."""
    with parsing(title):
        yield from items


def damaged(title: str, detail: str = "") -> InputError:
    detail = f" ({quoted(detail)})" if detail else ""
    return InputError(f"The {title} file is damaged or cut short{detail}. Export it again.")


@contextmanager
def needing(extra: str | None, purpose: str) -> Iterator[None]:
    """Turn a failed import into an `InputError` with the command that installs the extra."""
    try:
        yield
    except ModuleNotFoundError as error:
        if extra is None or (error.name or "").startswith("subspan"):
            raise
        raise InputError(
            f"{purpose} need the package {error.name}, which is not installed. "
            f'In Subspan\'s folder, run: pip install ".[{extra}]"'
        ) from None


@contextmanager
def silenced(*loggers: logging.Logger) -> Iterator[None]:
    """Suppress warnings and the records of `loggers`, because they may quote a patient's data."""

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
    """Provide the path of an empty file, for C libraries that can only write to a path.

    On Linux the file is in memory, so the data never reaches a disk. Elsewhere it is in a temporary folder
    that only this user can open.
    """
    if (descriptor := _file_in_memory()) is not None:
        with os.fdopen(descriptor, "rb") as file:
            yield Path(f"/proc/self/fd/{file.fileno()}")
    else:
        with tempfile.TemporaryDirectory(prefix="subspan-") as folder:
            yield Path(folder, "scratch")


def _file_in_memory() -> int | None:
    """Create an anonymous file in memory and return its descriptor, or None if the system cannot."""
    # The C library is called directly, because conda's builds of Python lack os.memfd_create.
    if not Path("/proc/self/fd").is_dir() or not hasattr(library := ctypes.CDLL(None), "memfd_create"):
        return None
    descriptor: int = library.memfd_create(b"subspan", _CLOSE_ON_EXEC)
    return descriptor if descriptor >= 0 else None
