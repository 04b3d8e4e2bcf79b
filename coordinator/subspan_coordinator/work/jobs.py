"""The bounded queue in front of the worker processes. Use it only from the event loop."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from subspan.errors import SubspanError
from subspan.protocol.problems import RefusedError, as_refusal
from subspan.serving.workers import Workers
from subspan_coordinator.monitoring import Metrics

_Result = TypeVar("_Result")


class Jobs:
    def __init__(self, workers: Workers, queue_size: int, metrics: Metrics) -> None:
        self._workers, self._metrics = workers, metrics
        self._capacity, self._taken = workers.count + queue_size, 0
        metrics.queue.set_function(lambda: self._taken)

    @contextmanager
    def place(self) -> Iterator[None]:
        """Reserve a place in the queue. Do so before reading the body, so that memory is bounded too."""
        if self._taken >= self._capacity:
            raise RefusedError(429, "busy", "Every worker is busy and the queue is full. Try again soon.", 2)
        self._taken += 1
        try:
            yield
        finally:
            self._taken -= 1

    async def run(
        self, kind: str, function: Callable[..., _Result], *arguments: Any, urgent: bool = False
    ) -> _Result:
        """Run a job, which stops if this call is cancelled. An `urgent` one does not wait in the queue."""
        outcome = "error"
        try:
            future = (self._workers.submit_urgent if urgent else self._workers.submit)(function, *arguments)
            with self._metrics.open_jobs.track_inprogress():
                result = await asyncio.wrap_future(future)
            outcome = "done"
        except asyncio.CancelledError:
            outcome = "abandoned"
            raise
        except SubspanError as error:
            outcome = as_refusal(error).kind
            raise
        finally:
            self._metrics.jobs.labels(kind, outcome).inc()
        return result
