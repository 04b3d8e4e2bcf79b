"""How the library uses the cores.

Kernels release the interpreter lock and are spread over plain threads, while BLAS is held to one thread.
So the two never compete, results do not depend on the number of cores, and Numba's own threading layers,
one of which aborts the process when two threads enter it, are never started.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Process:
    limit: int | None = None
    lock = threading.Lock()
    holders = 0
    hold = ExitStack()


_thread = threading.local()


def limit_threads(count: int) -> None:
    """Keep this process to `count` threads of numerical work. For worker processes."""
    _Process.limit = max(1, count)


def thread_count() -> int:
    """The threads that work started here may use: one inside a parallel task."""
    if getattr(_thread, "is_task", False):
        return 1
    if _Process.limit is not None:
        return _Process.limit
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], *, worthwhile: bool = True
) -> list[Result]:
    """Apply `function` to each item, on several threads if there are any and the work is `worthwhile`."""
    items = list(items)
    threads = min(thread_count(), len(items)) if worthwhile else 1
    if threads <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads, initializer=setattr, initargs=(_thread, "is_task", True)) as pool:
        return list(pool.map(function, items))


def over_ranges(function: Callable[[int, int], Result], size: int, work: int) -> list[Result]:
    """Call `function(first, last)` on ranges that cover `size` lines, as many as `work` operations merit."""
    pieces = max(1, min(size, 32, work // 2_000_000))
    return parallel_map(lambda k: function(size * k // pieces, size * (k + 1) // pieces), range(pieces))


@functools.cache
def _libraries(with_scipy: bool) -> Any:
    """Finding the libraries is slow, so it is done again only once SciPy has loaded a BLAS of its own."""
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread until the last caller, on whichever thread, has left."""
    with _Process.lock:
        if _Process.holders == 0:
            libraries = _libraries("scipy.linalg" in sys.modules)
            _Process.hold.enter_context(libraries.limit(limits=1, user_api="blas"))
        _Process.holders += 1
    try:
        yield
    finally:
        with _Process.lock:
            _Process.holders -= 1
            if _Process.holders == 0:
                _Process.hold.close()
