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


class _ThreadLimits:
    """The limits that hold for the whole process."""

    limit: int | None = None
    lock = threading.Lock()
    holders = 0
    hold = ExitStack()


class _ThreadState(threading.local):
    is_task = False

    def mark_as_task(self) -> None:
        self.is_task = True


_thread = _ThreadState()


def limit_threads(count: int) -> None:
    """Limit this process to `count` threads of numerical work. Worker processes call this."""
    _ThreadLimits.limit = max(1, count)


def thread_count() -> int:
    """Return the number of threads that work started here may use. Inside a parallel task it is one."""
    if _thread.is_task:
        return 1
    if _ThreadLimits.limit is not None:
        return _ThreadLimits.limit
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
    with ThreadPoolExecutor(threads, initializer=_thread.mark_as_task) as pool:
        return list(pool.map(function, items))


def over_ranges(function: Callable[[int, int], Result], size: int, work: int) -> list[Result]:
    """Call `function(first, last)` on ranges that cover `size` items, in parallel if `work` is large.

    `work` counts operations. The ranges depend only on the arguments, so results do not depend on the cores.
    """
    pieces = max(1, min(size, 32, work // 2_000_000))
    return parallel_map(lambda k: function(size * k // pieces, size * (k + 1) // pieces), range(pieces))


@functools.cache
def _libraries(with_scipy: bool) -> Any:
    """Find the BLAS libraries. That is slow, so it is repeated only once SciPy has loaded its own."""
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread until the last caller, on any thread, has left."""
    with _ThreadLimits.lock:
        if _ThreadLimits.holders == 0:
            libraries = _libraries("scipy.linalg" in sys.modules)
            _ThreadLimits.hold.enter_context(libraries.limit(limits=1, user_api="blas"))
        _ThreadLimits.holders += 1
    try:
        yield
    finally:
        with _ThreadLimits.lock:
            _ThreadLimits.holders -= 1
            if _ThreadLimits.holders == 0:
                _ThreadLimits.hold.close()
