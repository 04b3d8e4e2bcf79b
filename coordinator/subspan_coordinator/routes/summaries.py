"""Routes that take in the sites' summaries and give out the representation. No route returns a summary."""

from typing import Annotated

from fastapi import APIRouter, Depends, Header, Response
from fastapi.concurrency import run_in_threadpool

from subspan.errors import InputError
from subspan.io.subspace_files import decode_summary
from subspan.protocol.fitting import outline
from subspan.protocol.schemas import FILE_MEDIA_TYPE, REPRESENTATION_HEADER, AxisOutline, Delivery
from subspan.settings import SideName
from subspan_coordinator import compat
from subspan_coordinator.store import members, summaries
from subspan_coordinator.web.access import AsMember, AsSite, AsSiteOrAdmin, MemberName, read_data
from subspan_coordinator.web.openapi import FILE_CONTENT
from subspan_coordinator.work.integrator import Current

router = APIRouter(prefix="/v1/studies/{study}", tags=["Summaries"])


@router.put(
    "/sites/{site}/summary", openapi_extra={"requestBody": {"required": True, "content": FILE_CONTENT}}
)
def send_summary(visit: AsSite, content: Annotated[bytes, Depends(read_data)]) -> Delivery:
    """Deliver the calling site's summary, a file from `subspan summarize`. Sending it twice changes nothing.

    If its rows or columns differ from those of most sites, it is kept with the status "misfit" until they
    match. A summary with moments is refused unless the study asks for them.
    """
    site = visit.caller.name
    try:
        summary = decode_summary(content)
        with visit.write() as (session, study):
            change = summaries.put(session, study, site, content, summary)
            members.note_refusal(session, study, site, None)
            (delivery,) = summaries.deliveries(session, study, visit.caller, site)
            if change:
                moments = ", with moments" if summary.moments else ""
                visit.record(session, f"summary.{change}", f"summary {delivery.digest}{moments}")
    except InputError as error:
        with visit.write() as (session, study):
            # The reason may quote the site's labels, so it stays out of the log that outlives the study.
            members.note_refusal(session, study, site, str(error))
            visit.record(session, "summary.refused")
        raise
    if change == "replaced":
        visit.service.database.erase_deleted()
    return delivery


@router.delete("/sites/{site}/summary", status_code=204)
def withdraw_summary(visit: AsSiteOrAdmin, site: MemberName) -> None:
    """Withdraw a summary, so that nothing served later depends on it. Only its site or an admin may."""
    with visit.write() as (session, study):
        members.note_refusal(session, study, site, None)
        if digest := summaries.withdraw(session, study, site):
            if visit.caller.is_admin:
                visit.record(session, "summary.removed", f"{site}, summary {digest}")
            else:
                visit.record(session, "summary.withdrawn", f"summary {digest}")
    visit.service.database.erase_deleted()


@router.get("/sites/{site}/axes")
def outline_axes(visit: AsSite) -> dict[SideName, AxisOutline]:
    """Describe the other sites' axes without their labels, for the calling site's dry run."""
    with visit.service.database.read() as session:
        axes = summaries.axes_of_study(session, visit.study, without=visit.caller.name)
    return {side: outline(axis) for side, axis in axes.items()}


@router.get(
    "/representation",
    response_class=Response,
    responses={200: {"content": FILE_CONTENT}, 304: {"description": "It has the version that was named."}},
)
async def download_representation(
    visit: AsMember, if_none_match: Annotated[str, Header(description="An earlier answer's ETag.")] = ""
) -> Response:
    """Give a member the file for `subspan complete --representation`. Its ETag is its version.

    A site gets the barycenter of the other sites. The header `Subspan-Format` names the newest format that
    the caller reads, and only format 3 holds moments. Without the header, the file has format 1 if that loses
    nothing that a target needs.
    """
    known = {tag.strip().removeprefix("W/") for tag in if_none_match.split(",")}
    if if_none_match:
        headers = _headers(await visit.current())
        if known & {"*", headers["ETag"]}:
            return Response(status_code=304, headers=headers)

    async def respond(current: Current) -> Response:
        content = await run_in_threadpool(compat.representation_file, current.content)
        return Response(content, media_type=FILE_MEDIA_TYPE, headers=_headers(current))

    return await visit.derive("representation.downloaded", respond)


def _headers(current: Current) -> dict[str, str]:
    return {"ETag": f'"{current.selection.version}"', REPRESENTATION_HEADER: current.selection.version}
