"""Stored targets. Each member has names of its own, so no one can reach another's."""

from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Header, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from subspan.errors import InputError
from subspan.protocol.completion_schemas import (
    LONGEST_QUERY,
    MOST_DRAWS,
    Answer,
    BatchOptions,
    Cell,
    CompletionResponse,
    ObservationBatch,
    Pending,
    Question,
    Removal,
    StoredQuestion,
    StoredValues,
    TargetChange,
)
from subspan.protocol.schemas import Name, Target
from subspan.serving.bodies import is_multipart, parse_form, parse_model, validate
from subspan.settings import Method, SideName
from subspan_coordinator.actions import stored_completions, stored_values
from subspan_coordinator.routes.completions import respond
from subspan_coordinator.web.access import AsMember, read_data
from subspan_coordinator.web.openapi import body_or_form, documented_body
from subspan_coordinator.work.results import Computation

router = APIRouter(prefix="/v1/studies/{study}/targets", tags=["Stored targets"])

TargetName = Annotated[Name, Path(description="A name of the caller's choice.", examples=["harbour"])]

_PENDING: dict[int | str, dict[str, Any]] = {202: {"model": Pending, "description": "It is being computed."}}


@router.get("")
def list_targets(visit: AsMember) -> list[Target]:
    """Members. The caller's own."""
    return stored_values.listed(visit)


@router.post(
    "/{target}/observations", openapi_extra=body_or_form(ObservationBatch, BatchOptions, "file", "mask")
)
async def add_observations(
    visit: AsMember,
    target: TargetName,
    request: Request,
    idempotency_key: Annotated[str, Header(description="A batch is added once under one key.")] = "",
) -> TargetChange:
    """Members. Send JSON, or a file (`curl -F file=@march.csv`). The first batch creates the target."""
    visit.check_uploads()
    content_type = request.headers.get("Content-Type", "")
    if is_multipart(content_type):
        with visit.service.jobs.place():
            form = await run_in_threadpool(parse_form, await read_data(request), content_type)
            return await stored_values.add_file(visit, target, form, idempotency_key)
    batch = await run_in_threadpool(parse_model, ObservationBatch, await read_data(request))
    return await stored_values.add(visit, target, batch, idempotency_key)


@router.get("/{target}/observations")
async def read_observations(
    visit: AsMember,
    target: TargetName,
    row: Annotated[str | None, Query(description="Only the values of this row.")] = None,
    column: str | None = None,
    offset: Annotated[int, Query(ge=0, lt=2**31, description="Pass over this many values.")] = 0,
    limit: Annotated[int | None, Query(ge=0, lt=2**31, description="Default: all of them.")] = None,
) -> StoredValues:
    """Its owner. The values as they are stored, oldest first."""
    return await stored_values.read(visit, target, chosen_lines(row, column), offset, limit)


@router.post("/{target}/removals", openapi_extra=documented_body(Removal))
async def remove_observations(visit: AsMember, target: TargetName, request: Request) -> TargetChange:
    """Its owner. Empties cells, so that they are gaps again."""
    removal = await run_in_threadpool(parse_model, Removal, await read_data(request))
    return await stored_values.remove(visit, target, removal.cells)


@router.get("/{target}/completion", response_model=CompletionResponse, responses=_PENDING)
async def complete_stored_target(
    visit: AsMember,
    target: TargetName,
    request: Request,
    method: Method = "auto",
    level: Annotated[float | None, Query(gt=0, lt=1, description="Add intervals at this level.")] = None,
    row: Annotated[tuple[str, ...], Query(description="With `column`: answer only these cells.")] = (),
    column: Annotated[tuple[str, ...], Query()] = (),
    seed: Annotated[int, Query(ge=0, lt=2**32, description="Changes the folds and the draws.")] = 0,
    draws: Annotated[int | None, Query(ge=1, le=MOST_DRAWS, description="Add completed copies.")] = None,
    revision: Annotated[
        int | None, Query(ge=1, description="Accept a result from this revision on. Default: the newest.")
    ] = None,
    ticket: Annotated[str | None, Query(description="From a Location: it stands for the rest.")] = None,
) -> Response:
    """Its owner. The completion from the newest observations and representation."""
    if len(row) != len(column):
        raise InputError(f"There are {len(row)} rows and {len(column)} columns. Give one of each for a cell.")
    if ticket is None:
        cells = [Cell(row=one, column=other) for one, other in zip(row, column, strict=True)] or None
        fields = {"method": method, "level": level, "seed": seed, "draws": draws, "cells": cells}
        question = validate(Question, fields)
    else:
        question = await stored_completions.question_behind(visit, target, ticket)
    return _respond(await stored_completions.complete(visit, target, question, revision), request)


@router.post(
    "/{target}/completion",
    response_model=CompletionResponse,
    responses=_PENDING,
    openapi_extra=documented_body(StoredQuestion, required=False),
)
async def ask_of_stored_target(visit: AsMember, target: TargetName, request: Request) -> Response:
    """Its owner. The same, with the question in a body: for more cells than a query holds, and contrasts."""
    asked = await run_in_threadpool(parse_model, StoredQuestion, await read_data(request))
    question = Question.model_construct(**{name: getattr(asked, name) for name in Question.model_fields})
    return _respond(await stored_completions.complete(visit, target, question, asked.revision), request)


@router.delete("/{target}", status_code=204)
async def delete_target(visit: AsMember, target: TargetName) -> None:
    """Its owner. Removes its observations."""
    await stored_values.delete(visit, target)


def chosen_lines(row: str | None, column: str | None) -> dict[SideName, str]:
    chosen: dict[SideName, str | None] = {"rows": row, "columns": column}
    return {side: key for side, key in chosen.items() if key}


def _respond(outcome: Answer | Computation, request: Request) -> Response:
    """The Location names the revision, or a target that grows fast would start over at every poll.

    It repeats a short query, which any coordinator of the same database can answer. A ticket stands for a
    long one or a body, since proxies refuse long headers.
    """
    if isinstance(outcome, Answer):
        return respond(outcome)
    pending = Pending(seconds=round(outcome.seconds, 1), revision=outcome.target.revision)
    query = [pair for pair in request.query_params.multi_items() if pair[0] != "revision"]
    if request.method == "POST" or len(urlencode(query)) > LONGEST_QUERY:
        query = [("ticket", outcome.ticket)]
    location = f"{request.scope['raw_path'].decode()}?{urlencode([*query, ('revision', pending.revision)])}"
    return Response(
        pending.model_dump_json(), 202, {"Retry-After": "1", "Location": location}, "application/json"
    )
