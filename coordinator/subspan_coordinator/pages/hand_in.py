"""The form on which a site hands in its summary. One that would replace another is compared with it first.

The question carries the new summary in a hidden field, so nothing is stored until the steward has agreed.
"""

from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from subspan.errors import InputError, SubspanError
from subspan.io.subspace_files import decode_summary, digest
from subspan.protocol.problems import RefusedError
from subspan.serving.bodies import Upload
from subspan.serving.changes import compare
from subspan.serving.provenance import Kept
from subspan_coordinator.pages.carried_files import hidden_fields, restored
from subspan_coordinator.pages.rendering import redirect, render, study_path
from subspan_coordinator.pages.studies import study_response
from subspan_coordinator.pages.visitors import Visiting, checked_form
from subspan_coordinator.routes.summaries import send_summary
from subspan_coordinator.service import Visit
from subspan_coordinator.store import summaries
from subspan_coordinator.web.access import MemberName, read_data, require_site

router = APIRouter()


@router.post("/studies/{study}/sites/{site}/summary")
async def hand_in_summary(request: Request, visit: Visiting, site: MemberName) -> Response:
    require_site(visit.caller, site)
    form = await checked_form(request, await read_data(request))
    try:
        form = restored(form)
        if "summary" not in form.files:
            raise InputError("Choose the file that `subspan summarize` wrote.")
        content, shown = form.files["summary"].content, form.fields.get("shown")
        if question := await run_in_threadpool(_send_or_ask, visit, content, shown):
            return render(request, "replace_summary.html", None, study=visit.study, **question)
    except SubspanError as error:
        return await study_response(request, visit, error)
    return redirect(study_path(visit.study.name))


def _send_or_ask(visit: Visit, content: bytes, shown: str | None) -> dict[str, Any] | None:
    """Deliver a summary, or return what to ask first. `shown` is the digest that it may replace."""
    with visit.service.database.read() as session:
        held = summaries.contents(session, visit.study, [visit.caller.name]).get(visit.caller.name)
    if shown and held != content and shown != (held and digest(held)):
        detail = "Nothing was sent: this site's summary has changed since that comparison was shown."
        raise RefusedError(409, "conflict", detail)
    if held and held != content and not shown and _is_summary(content):
        return {
            "old": decode_summary(held),
            "new": decode_summary(content),
            "changes": compare(Kept(held, []), Kept(content, [])),
            "carried": {"shown": digest(held), **hidden_fields({"summary": Upload("", content)})},
        }
    send_summary(visit, content)
    return None


def _is_summary(content: bytes) -> bool:
    """Tell whether a file can be compared. Any other goes on to be refused, and noted, as in the API."""
    try:
        decode_summary(content)
    except InputError:
        return False
    return True
