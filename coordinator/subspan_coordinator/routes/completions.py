"""Completing a target now, and storing nothing."""

import re

from fastapi import APIRouter, Request, Response

from subspan.protocol.completion_schemas import (
    FILE_FIELDS,
    Answer,
    CompletionRequest,
    CompletionResponse,
    UploadOptions,
)
from subspan.protocol.problems import RefusedError
from subspan_coordinator import releases
from subspan_coordinator.web.access import AsMember, read_data
from subspan_coordinator.web.openapi import ANY_FILE_CONTENT, body_or_form
from subspan_coordinator.work import tasks

router = APIRouter(prefix="/v1/studies/{study}", tags=["Completions"])

_TEXT_OR_NULL = re.compile(rb'("(?:[^"\\]|\\.)*")|null')


@router.post(
    "/completions",
    response_model=CompletionResponse,
    responses={200: {"content": ANY_FILE_CONTENT}},
    openapi_extra=body_or_form(CompletionRequest, UploadOptions, *FILE_FIELDS),
)
async def complete_target(visit: AsMember, request: Request) -> Response:
    """Members. Send `{"matrix": [[1.5, null], ...]}` or `{"observations": [...]}` and get JSON, or send a
    file (`curl -F file=@target.csv`) and get it back completed, in its own format.
    """
    visit.check_uploads()
    jobs, content_type = visit.service.jobs, request.headers.get("Content-Type", "")
    with jobs.place():
        body = await read_data(request)
        answer = await visit.derive(
            "target.completed",
            lambda current: jobs.run(
                "completion", tasks.complete_request, body, content_type, current.content
            ),
        )
    return respond(answer)


def respond(answer: Answer) -> Response:
    """The answer, in a shape that the caller knows."""
    content = answer.content
    if releases.is_release_1() and answer.filename is None:
        numbers, name, report = content.rpartition(b',"report":')
        if b',"levels":[' in numbers:
            raise RefusedError(
                400,
                "version",
                "The target has columns of text, which your Subspan is too old for. Upgrade Subspan.",
            )
        if b"null" in numbers:
            # Its client takes nothing but numbers for a cell, and reads NaN as one.
            content = _TEXT_OR_NULL.sub(lambda match: match[1] or b"NaN", numbers) + name + report
    return Response(content, media_type=answer.media_type, headers=answer.headers)
