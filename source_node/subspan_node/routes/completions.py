"""Completing a target at the site: the coordinator's route, with only the representation fetched."""

import asyncio
from concurrent.futures import Executor

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from subspan.io.limits import Limits
from subspan.protocol.completion_schemas import Answer
from subspan.protocol.problems import RefusedError
from subspan.serving.bodies import read_body
from subspan_node.dependencies import TheNode
from subspan_node.node import Node

router = APIRouter()


@router.post("/v1/completions")
async def create_completion(request: Request, node: TheNode) -> Response:
    places: asyncio.Semaphore = request.app.state.places
    if places.locked():
        raise RefusedError(
            429, "busy", "The node has too many completions waiting. Try again.", retry_after=5
        )
    try:
        async with places:
            answer = await _complete(request, node)
    except asyncio.CancelledError:
        # Only a shutdown cancels a request or its work, and the caller should hear that rather than a 500.
        raise _stopping() from None
    return Response(answer.content, headers=answer.headers, media_type=answer.media_type)


async def _complete(request: Request, node: Node) -> Answer:
    cure = "Use `subspan complete --local`, or raise SUBSPAN_MAX_BYTES."
    body = await read_body(request.stream(), request.headers.get("content-length"), Limits().bytes, cure)
    representation = await run_in_threadpool(node.representation)
    workers: Executor = request.app.state.workers
    try:
        work = workers.submit(_answer, body, request.headers.get("content-type", ""), representation)
    except RuntimeError:
        raise _stopping() from None
    return await asyncio.wrap_future(work)


def _stopping() -> RefusedError:
    return RefusedError(
        503, "unavailable", "The node is stopping. Send this again once it runs.", retry_after=5
    )


def _answer(body: bytes, content_type: str, representation: bytes) -> Answer:
    # Imported in the worker, so that the node itself never loads the estimators.
    from subspan.serving.completions import answer

    return answer(body, content_type, representation)
