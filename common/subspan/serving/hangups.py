"""Stops work on a request whose client has hung up, so that it does not delay the clients that remain."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar

from subspan.protocol.problems import RefusedError

_Result = TypeVar("_Result")


async def while_connected(
    receive: Callable[[], Awaitable[Mapping[str, Any]]], work: Awaitable[_Result]
) -> _Result:
    """Await `work`, but cancel it if the client hangs up first.

    `receive` gives the request's ASGI messages. Read the body beforehand, since the rest of it is discarded.
    """

    async def hang_up() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass

    task, watcher = asyncio.ensure_future(work), asyncio.create_task(hang_up())
    try:
        done, _ = await asyncio.wait([task, watcher], return_when=asyncio.FIRST_COMPLETED)
    finally:
        task.cancel()
        watcher.cancel()
    if task not in done:
        # Nobody receives this refusal, but it appears in the log and the metrics.
        raise RefusedError(408, "abandoned", "The client hung up before its answer was ready.")
    return task.result()
