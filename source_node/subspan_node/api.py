"""The node's REST API: its health, its status, and completing a target without sending it anywhere."""

import asyncio
from concurrent.futures import Executor
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.concurrency import run_in_threadpool

from subspan.io.limits import Limits
from subspan.protocol.completion_schemas import Answer
from subspan.protocol.problems import RefusedError
from subspan.serving.bodies import read_body
from subspan.serving.hangups import while_connected
from subspan_node.node import Node
from subspan_node.status import Status

REFRESH_SECONDS = 2
"""How long a response waits for the node to check with the coordinator."""


async def _node(request: Request) -> Node:
    node: Node = request.app.state.node
    return node


RunningNode = Annotated[Node, Depends(_node)]


router = APIRouter()


@router.get("/healthz")
async def health() -> dict[str, str]:
    return {"status": "ok"}


@router.get("/readyz")
async def readiness(node: RunningNode) -> dict[str, str]:
    """Report ready once the coordinator holds a summary from this site."""
    status = node.status
    if status.delivery is None:
        raise RefusedError(503, "not-delivered", status.problem or status.message, retry_after=2)
    return {"status": "ok"}


@router.get("/v1/status")
def read_status(node: RunningNode) -> Status:
    return node.refresh(REFRESH_SECONDS)


@router.post("/v1/completions")
async def create_completion(request: Request, node: RunningNode) -> Response:
    places: asyncio.Semaphore = request.app.state.places
    if places.locked():
        raise RefusedError(
            429, "busy", "The node has too many completions waiting. Try again.", retry_after=5
        )
    try:
        async with places:
            answer = await _complete(request, node)
    except asyncio.CancelledError:
        # Only a shutdown cancels a request, and the caller should be told so instead of receiving a 500.
        raise _stopping() from None
    return Response(answer.content, headers=answer.headers, media_type=answer.media_type)


async def _complete(request: Request, node: Node) -> Answer:
    fix = "Use `subspan complete --local`, or raise SUBSPAN_MAX_BYTES."
    body = await read_body(request.stream(), request.headers.get("content-length"), Limits().bytes, fix)
    representation = await run_in_threadpool(node.representation)
    workers: Executor = request.app.state.workers
    try:
        work = workers.submit(_answer, body, request.headers.get("content-type", ""), representation)
    except RuntimeError:
        raise _stopping() from None
    return await while_connected(request.receive, asyncio.wrap_future(work))


def _stopping() -> RefusedError:
    return RefusedError(
        503, "unavailable", "The node is stopping. Send this again once it runs.", retry_after=5
    )


def _answer(body: bytes, content_type: str, representation: bytes) -> Answer:
    # Imported in the worker, so that the node itself never loads the estimators.
    from subspan.serving.completions import answer

    return answer(body, content_type, representation)
