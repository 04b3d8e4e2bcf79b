"""Runs heavy work in local processes or on a Dask cluster, behind the standard `Executor` interface.

`ProcessPoolExecutor` is not used because one dead worker fails all its calls, and it cannot stop a call.
"""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import Any, ParamSpec, TypeVar

from subspan.errors import InputError, TimeLimitError, WorkerError
from subspan.threads import limit_threads, thread_count
from subspan.wording import Audience, address_process_to, audience

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_DASK_CALLS = 256  # the most calls that wait on a cluster at once, each in a thread
_CONNECT_SECONDS = 10


class Workers(Executor):
    """Runs picklable calls in other processes. A worker that dies or runs too long fails only its own call.

    Args:
        count: The number of local processes. Each starts when it is first needed.
            The default is one for each core, up to four.
        scheduler: The address of a Dask scheduler, to use its workers instead.
        time_limit: The seconds that one call may run.
    """

    def __init__(
        self, count: int | None = None, *, scheduler: str | None = None, time_limit: float | None = None
    ) -> None:
        self.count = count or min(thread_count(), 4)
        self._time_limit = time_limit
        self._backend = _Cluster(scheduler) if scheduler else _LocalPool()
        self._waiters = ThreadPoolExecutor(_DASK_CALLS if scheduler else self.count, "subspan-worker")

    def submit(
        self, fn: Callable[_Arguments, _Result], /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> Future[_Result]:
        """Start a call. Its messages are worded for the same reader as the caller's."""
        return self._waiters.submit(self._call, partial(_worded, audience(), partial(fn, *args, **kwargs)))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the workers. With `cancel_futures`, or without `wait`, running calls are stopped too."""
        self._waiters.shutdown(wait=wait and not cancel_futures, cancel_futures=cancel_futures or not wait)
        self._backend.close()
        self._waiters.shutdown()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.shutdown(cancel_futures=kind is not None)

    def _call(self, call: Callable[[], Any]) -> Any:
        try:
            result, error = pickle.loads(self._backend.run(pickle.dumps(call), self._time_limit))
        except TimeoutError:
            raise TimeLimitError(
                f"The work passed its time limit of {self._time_limit:g} s. "
                "Send less, compute it on your own machine, or have --time-limit raised."
            ) from None
        if error is not None:
            raise error
        return result


def _worded(reader: Audience, call: Callable[[], _Result]) -> _Result:
    address_process_to(reader)
    return call()


def _perform(call: bytes, threads: int | None = None) -> bytes:
    """Run a pickled call. Return any error, because Dask logs the arguments of a task that raises."""
    if threads:
        limit_threads(threads)
    try:
        return pickle.dumps((pickle.loads(call)(), None))
    except MemoryError:
        return pickle.dumps((None, WorkerError("The worker ran out of memory. Send less, or give it more.")))
    except Exception as error:
        error.add_note("".join(traceback.format_tb(error.__traceback__)))
        return pickle.dumps((None, error))


def _serve(calls: Connection, shares: Connection) -> None:
    # Ctrl-C reaches the whole process group, and it is the parent that decides what to stop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A worker shares its parent's stderr, where a coordinator writes its log of JSON lines.
    warnings.simplefilter("ignore")
    logging.disable()
    with suppress(EOFError, OSError):
        limit_threads(shares.recv())
        threading.Thread(target=_follow_parent, args=(shares,), daemon=True).start()
        while True:
            calls.send_bytes(_perform(calls.recv_bytes()))


def _follow_parent(shares: Connection) -> None:
    """Apply each thread limit that the parent sends, and exit as soon as the parent is gone."""
    with suppress(EOFError, OSError):
        while True:
            limit_threads(shares.recv())
    os._exit(1)


class _WorkerProcess:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.calls, their_calls = context.Pipe()
        their_shares, self._shares = context.Pipe(duplex=False)
        self._threads = 0
        self._process = context.Process(target=_serve, args=(their_calls, their_shares), daemon=True)
        if os.name == "posix":
            # The child inherits this thread's mask, which shields it from Ctrl-C while it still imports.
            # The tracker comes first, because starting it clears the mask.
            resource_tracker.ensure_running()
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        self._process.start()
        their_calls.close()
        their_shares.close()

    def is_alive(self) -> bool:
        return not wait([self._process.sentinel], 0)

    def allow(self, threads: int) -> None:
        if threads != self._threads:
            self._threads = threads
            with suppress(OSError):
                self._shares.send(threads)

    def end(self) -> None:
        self._process.kill()
        self._process.join()


class _LocalPool:
    """Local processes that start on demand. The busy ones share the cores equally."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._closed = False
        self._busy: list[_WorkerProcess] = []
        self._idle: list[_WorkerProcess] = []

    def run(self, call: bytes, time_limit: float | None) -> bytes:
        worker = self._take()
        try:
            worker.calls.send_bytes(call)
            if worker.calls.poll(time_limit):
                return worker.calls.recv_bytes()
            worker.end()
        except (EOFError, OSError):
            worker.end()
            raise WorkerError(
                "The worker died during this work, perhaps for lack of memory. Try again, or send less."
            ) from None
        finally:
            with self._lock:
                self._busy.remove(worker)
                self._idle.append(worker)
                self._divide_cores()
        raise TimeoutError

    def _take(self) -> _WorkerProcess:
        with self._lock:
            if self._closed:
                raise WorkerError("The workers are shutting down. Try again later.")
            self._idle = [worker for worker in self._idle if worker.is_alive()]
            # The most recently used worker has the warmest caches.
            self._busy.append(self._idle.pop() if self._idle else _WorkerProcess())
            self._divide_cores()
            return self._busy[-1]

    def _divide_cores(self) -> None:
        for worker in self._busy:
            worker.allow(max(1, thread_count() // len(self._busy)))

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for worker in self._busy + self._idle:
                worker.end()


class _Cluster:
    """A Dask cluster. The connection is opened again if the scheduler has restarted."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._lock = threading.Lock()
        self._closed = False
        self._client = self._connect()

    def _connect(self) -> Any:
        try:
            import dask
            import distributed
        except ImportError:
            raise InputError("A scheduler needs Dask. Install Subspan with its `dask` extra.") from None
        # A matrix is used by one task only, so the advice to scatter large arguments does not apply.
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})
        try:
            return distributed.Client(self._address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError):
            raise WorkerError(
                f"No Dask scheduler answers at {self._address}. Start it, or correct --scheduler."
            ) from None

    def run(self, call: bytes, time_limit: float | None) -> bytes:
        import distributed

        with self._lock:
            if self._client.status != "running" and not self._closed:
                self._client.close()
                self._client = self._connect()
        try:
            # Dask runs one task in each thread, and gives each worker as many threads as it has cores.
            future = self._client.submit(_perform, call, 1, pure=False)
            try:
                outcome: bytes = future.result(time_limit)
            finally:
                future.release()
        except TimeoutError:
            raise
        except (distributed.KilledWorker, CancelledError, OSError, RuntimeError):
            raise WorkerError(
                f"The Dask cluster at {self._address} lost this work. Check its workers, and try again."
            ) from None
        return outcome

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._client.close()
