"""Compiles kernels with Numba, and caches them on disk.

Numba discards a cached kernel only when the kernel's own file changes, although the machine code includes the
kernels that it calls and the constants that it reads. So a kernel may use only NumPy and what its own file
defines, or an upgrade could run stale code. A test enforces that. For the same reason, a change to the
options in `kernel` takes effect only in files that change too.
"""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import numba

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile `function` on first use, and cache it in the first folder that can be written.

    Numba tries NUMBA_CACHE_DIR, the package's own folder and the user's cache folder. An account without a
    home on a read-only install has none of them, and gets a private temporary folder.
    """

    def compiled(cache: bool) -> Callable[Arguments, Result]:
        # A call that is not inlined reaches differently optimised code in a fresh kernel than in a cached
        # one. The first run on a machine would then round differently, and give another digest.
        decorate = numba.njit(cache=cache, nogil=True, fastmath=True, error_model="numpy", forceinline=True)
        return cast("Callable[Arguments, Result]", decorate(function))

    try:
        return compiled(cache=True)
    except RuntimeError:
        folder = _private_folder()
    if folder is not None:
        setattr(numba.config, "CACHE_DIR", str(folder))  # noqa: B010  (set at run time, so unknown to mypy)
    return compiled(cache=folder is not None)


def _private_folder() -> Path | None:
    """Return a temporary folder that no other account can write to, since cached code is executed."""
    try:
        folder = Path(tempfile.gettempdir()) / f"subspan-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except (OSError, AttributeError):
        return None
    is_private = status.st_uid == os.getuid() and not status.st_mode & 0o077
    return folder if is_private and os.access(folder, os.W_OK) else None
