"""Atomic writing, so that a file is either complete or absent."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from subspan.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a new file that replaces `path`, and keeps its permissions, once it has been written."""
    try:
        if path.exists() and not path.is_file():
            # A pipe or a terminal cannot be replaced, only written to.
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()
        temporary = target.with_name(f".{secrets.token_hex(8)}.part")
        try:
            with temporary.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, temporary)
                yield file
                finish(file)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror}. Check the path.") from None


def finish(file: IO[bytes]) -> None:
    """Flush a file to the disk and close it."""
    if not file.closed:
        file.flush()
        if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            os.fsync(file.fileno())
        file.close()


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(Path(path)) as file:
        file.write(content)
