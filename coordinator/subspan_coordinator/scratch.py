"""The folders in which a backup or a restore keeps its working copy of the state.

That copy is not encrypted, so it must not outlive the command. A process that is killed cannot remove its
folder, but it does lose its lock on it, which tells the next command that the folder is a leftover.
"""

import os
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

from subspan_coordinator.store.database import FILE_NAME

_PREFIX = ".subspan-"


@contextmanager
def working_copy(parent: Path | None = None) -> Iterator[Path]:
    """Yield the path for a database in a new private folder, by default among the temporary files."""
    with TemporaryDirectory(dir=parent, prefix=_PREFIX) as folder, _locked(Path(folder), wait=True):
        yield Path(folder, FILE_NAME)


def remove_leftovers(backup: Path) -> None:
    """Remove the working copies of interrupted commands, beside `backup` and among the temporary files."""
    for parent in {backup.parent.resolve(), Path(gettempdir()).resolve()}:
        for folder in parent.glob(f"{_PREFIX}*"):
            # The folder may be in use, be another account's, or have just been removed.
            with suppress(OSError), _locked(folder, wait=False):
                names = [path.name for path in folder.iterdir()]
                if names and all(name.startswith(FILE_NAME) for name in names) and not folder.is_symlink():
                    _remove(folder)


def _remove(folder: Path) -> None:
    leftover = f"{folder}, an unencrypted copy of the state that an interrupted backup or restore left"
    try:
        shutil.rmtree(folder)
    except OSError as error:
        warnings.warn(f"Cannot remove {leftover}: {error.strerror}. Remove it yourself.", stacklevel=1)
    else:
        warnings.warn(f"Removed {leftover}.", stacklevel=1)


@contextmanager
def _locked(folder: Path, *, wait: bool) -> Iterator[None]:
    """Lock a folder. Unless `wait` is true, raise `OSError` if that is not possible at once.

    Windows needs no lock, since it refuses to remove a database that is open.
    """
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, descriptor)
            if wait:
                # Some network file systems have no locks, and then no other command removes the folder.
                with suppress(OSError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX)
            else:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
