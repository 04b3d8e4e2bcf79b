"""The completion of a stored target stops once nobody is waiting for it."""

import asyncio
from types import SimpleNamespace

import pytest

from subspan.protocol.completion_schemas import Question
from subspan_coordinator.work import results


@pytest.mark.parametrize(
    ("afterwards", "is_stopped"), [("nothing", True), ("it returns", False), ("another waits", False)]
)
def test_a_computation_outlives_a_hang_up_only_if_someone_wants_it(monkeypatch, afterwards, is_stopped):
    monkeypatch.setattr(results, "_RETURN_SECONDS", 0.02)

    async def scenario():
        cache, row = results.Results(), SimpleNamespace(id="t", revision=1)
        computation = cache.find_or_start(row, row, Question(), 1, asyncio.Event().wait)
        await cache.wait(computation, 0.001)
        waiters = [asyncio.create_task(cache.wait(computation, 60)) for _ in range(2)]
        await asyncio.sleep(0)
        for waiter in waiters[afterwards == "another waits" :]:
            waiter.cancel()
        await asyncio.sleep(0)
        if afterwards == "it returns":
            await cache.wait(computation, 0.001)
        await asyncio.wait([computation.task], timeout=0.1)
        return computation.task.cancelled(), cache.question(row, computation.ticket) is None

    assert asyncio.run(scenario()) == (is_stopped, is_stopped)
