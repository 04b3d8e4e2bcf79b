"""Every error becomes a problem document, or on the pages a page."""

import asyncio
import logging
from collections.abc import Sequence
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from sqlalchemy.exc import DataError, InterfaceError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from subspan.errors import SubspanError
from subspan.protocol.problems import PROBLEM_MEDIA_TYPE, RefusedError, as_refusal
from subspan_coordinator.logs import log, logger, request_id
from subspan_coordinator.pages.rendering import is_page, refusal_page

_UNTRANSLATABLE = "22P05"
_ROUTING = {
    404: ("not-found", "There is no such route. See /docs; a name in a path has no slash."),
    405: ("method", "The route does not take this method. See /docs."),
}


def respond(request: Request, error: BaseException) -> Response:
    refusal = _refusal(error)
    request.state.problem = refusal.kind
    if is_page(request):
        return refusal_page(request, refusal)
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if refusal.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    if refusal.retry_after:
        headers["Retry-After"] = str(refusal.retry_after)
    return Response(refusal.problem().model_dump_json(), refusal.status, headers, PROBLEM_MEDIA_TYPE)


def _refusal(error: BaseException) -> RefusedError:
    match error:
        case SubspanError():
            return as_refusal(error)
        case RequestValidationError():
            return RefusedError(422, "input", f"Correct the request: {_explain(error.errors())}.")
        case HTTPException():
            return RefusedError(error.status_code, *_ROUTING.get(error.status_code, ("input", error.detail)))
        case asyncio.CancelledError():
            return RefusedError(503, "unavailable", "The coordinator is shutting down. Try again.", 5)
        case ClientDisconnect():
            return RefusedError(400, "stalled", "The request's body broke off. Send it again.")
        case DataError() if getattr(error.orig, "sqlstate", None) == _UNTRANSLATABLE:
            detail = "The database's encoding lacks a character of this text. Leave it out, or move to UTF-8."
            return RefusedError(422, "input", detail)
        case OperationalError() | InterfaceError() | PoolTimeoutError():
            cause = getattr(error, "orig", error)
            log(
                "database failed",
                logging.ERROR,
                cause=getattr(cause, "sqlite_errorname", type(cause).__name__),
            )
            detail = (
                "The coordinator's database is away or full. Try again, and tell its admin if this lasts."
            )
            return RefusedError(503, "database", detail, 5)
    logger.error("unexpected error", exc_info=error)
    detail = f"The coordinator failed. Give its admin the request id {request_id.get()} to find in the log."
    return RefusedError(500, "internal", detail)


def _explain(faults: Sequence[Any]) -> str:
    sentences = (f"{fault['loc'][-1]}: {fault['msg'].removeprefix('Value error, ')}" for fault in faults[:5])
    return "; ".join(dict.fromkeys(sentence.rstrip(".") for sentence in sentences))
