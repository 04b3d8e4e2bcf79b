"""Runs heavy work in local processes or on a Dask cluster, behind the standard `Executor` interface.

`ProcessPoolExecutor` is not used because one dead worker fails all its calls, and it cannot stop a call.
"""

import logging
import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple, ParamSpec, TypeVar

from subspan.errors import InputError, TimeLimitError, WorkerError
from subspan.threads import limit_threads, thread_count
from subspan.wording import Audience, address_process_to, audience

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_DASK_CALLS = 256  # the most calls that wait on a cluster at once, each in a thread
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.1  # A running call is checked this often for having been cancelled.
_GRACE_SECONDS = 1  # A cancelled call may run this much longer, which costs less than starting a new worker.


class Workers(Executor):
    """Runs picklable calls in other processes. A worker that dies or runs too long fails only its own call.

    Unlike other executors' calls, one that is running can be cancelled too. Its local worker is then ended.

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
        self._backend = _Cluster(scheduler) if scheduler else _LocalPool(self.count)
        self._ordinary, self._urgent = (
            ThreadPoolExecutor(_DASK_CALLS if scheduler else self.count, "subspan-worker") for _ in range(2)
        )

    def submit(
        self, fn: Callable[_Arguments, _Result], /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> Future[_Result]:
        """Start a call. Its messages are worded for the same reader as the caller's."""
        return self._start(partial(fn, *args, **kwargs), urgent=False)

    def submit_urgent(self, fn: Callable[..., _Result], /, *args: Any) -> Future[_Result]:
        """Start a call that waits only for other urgent ones. If all workers are busy, it gets its own."""
        return self._start(partial(fn, *args), urgent=True)

    def _start(self, call: Callable[[], _Result], *, urgent: bool) -> Future[_Result]:
        # The caller's future stays pending until the call ends, which is what allows it to be cancelled.
        future: Future[_Result] = Future()
        waiters, call = self._urgent if urgent else self._ordinary, partial(_worded, audience(), call)
        waiter = waiters.submit(self._call, call, _Patience(self._time_limit, future.cancelled), urgent)
        waiter.add_done_callback(partial(_pass_on, future))
        # A weak reference avoids a cycle, which would keep a large result until the next collection.
        cancel = weakref.WeakMethod(waiter.cancel)
        future.add_done_callback(lambda _: (method := cancel()) and method())
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the workers. With `cancel_futures`, or without `wait`, running calls are stopped too."""
        for waiters in (self._ordinary, self._urgent):
            waiters.shutdown(wait=wait and not cancel_futures, cancel_futures=cancel_futures or not wait)
        self._backend.close()
        for waiters in (self._ordinary, self._urgent):
            waiters.shutdown()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.shutdown(cancel_futures=kind is not None)

    def _call(self, call: Callable[[], Any], patience: "_Patience", urgent: bool) -> Any:
        try:
            result, error = pickle.loads(self._backend.run(pickle.dumps(call), patience, urgent=urgent))
        except TimeoutError:
            if patience.is_cancelled():
                return None
            raise TimeLimitError(
                f"The work passed its time limit of {self._time_limit:g} s. "
                "Send less, compute it on your own machine, or have --time-limit raised."
            ) from None
        if error is not None:
            raise error
        return result


class _Patience(NamedTuple):
    """How long a call is waited for: until its time limit, or until shortly after it is cancelled."""

    time_limit: float | None
    is_cancelled: Callable[[], bool]

    def wait(self, has_ended: Callable[[float], bool]) -> bool:
        """Say whether the call ended in time. `has_ended` waits for up to the given number of seconds."""
        deadline = time.monotonic() + (math.inf if self.time_limit is None else self.time_limit)
        while (left := deadline - time.monotonic()) > 0:
            if has_ended(min(left, _POLL_SECONDS)):
                return True
            if self.is_cancelled():
                deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
        return False


def _pass_on(future: Future[_Result], waiter: Future[_Result]) -> None:
    """Give the caller's `future` the outcome of the thread that waited for its call."""
    if waiter.cancelled():
        future.cancel()
    if future.set_running_or_notify_cancel():
        if (error := waiter.exception()) is None:
            future.set_result(waiter.result())
        else:
            future.set_exception(error)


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
    """Local processes that start on demand. The busy ones share the cores, and `count` are kept idle."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._lock = threading.Lock()
        self._closed = False
        self._busy: list[_WorkerProcess] = []
        self._idle: list[_WorkerProcess] = []

    def run(self, call: bytes, patience: _Patience, *, urgent: bool) -> bytes:
        worker = self._take()
        try:
            worker.calls.send_bytes(call)
            if patience.wait(worker.calls.poll):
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
                self._idle = [each for each in (*self._idle, worker) if each.is_alive()]
                if len(self._idle) > self._count:
                    self._idle.pop(0).end()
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

    def run(self, call: bytes, patience: _Patience, *, urgent: bool) -> bytes:
        import distributed

        with self._lock:
            if self._client.status != "running" and not self._closed:
                self._client.close()
                self._client = self._connect()
        try:
            # Dask runs one task in each thread, and gives each worker as many threads as it has cores.
            future = self._client.submit(_perform, call, 1, pure=False, priority=int(urgent))
            ended = threading.Event()
            future.add_done_callback(lambda _: ended.set())
            try:
                if not patience.wait(ended.wait):
                    raise TimeoutError
                outcome: bytes = future.result()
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
