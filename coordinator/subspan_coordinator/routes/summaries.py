"""Summaries come in, and only the representation goes out."""

from typing import Annotated

from fastapi import APIRouter, Depends, Header, Response
from fastapi.concurrency import run_in_threadpool

from subspan.compat import NeedsNewerFormatError
from subspan.errors import InputError
from subspan.io.subspace_files import as_format_1, decode_summary
from subspan.protocol.fitting import outline
from subspan.protocol.schemas import FILE_MEDIA_TYPE, REPRESENTATION_HEADER, AxisOutline, Delivery
from subspan.settings import SideName
from subspan_coordinator import releases
from subspan_coordinator.access import AsMember, AsSite, AsSiteOrAdmin, MemberName
from subspan_coordinator.bodies import read_data
from subspan_coordinator.integrator import Current
from subspan_coordinator.openapi import FILE_CONTENT
from subspan_coordinator.store import members, summaries

router = APIRouter(prefix="/v1/studies/{study}", tags=["Summaries"])


@router.put(
    "/sites/{site}/summary", openapi_extra={"requestBody": {"required": True, "content": FILE_CONTENT}}
)
def send_summary(visit: AsSite, content: Annotated[bytes, Depends(read_data)]) -> Delivery:
    """That site. The body is a file from `subspan summarize`. The same bytes twice change nothing.

    A summary whose lines are not those of most sites is kept, with the status "misfit", until they follow.
    """
    site = visit.caller.name
    try:
        summary = decode_summary(content)
        with visit.write() as (session, study):
            change = summaries.put(session, study, site, content, summary)
            members.note_refusal(session, study, site, None)
            (delivery,) = summaries.deliveries(session, study, visit.caller, site)
            if change:
                visit.record(session, f"summary.{change}", f"summary {delivery.digest}")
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
    """That site, or the admin. From the answer on, nothing that is served depends on the summary."""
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
    """That site. The other sites' axes, without their labels: for a dry run, which sends nothing."""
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
    """Members. The file for `subspan complete --representation`. Its ETag is its version.

    A site gets the barycenter of the other sites. With the header `Subspan-Format: 2` the file has format 2;
    otherwise format 1, unless the study has a dictionary.
    """
    known = {tag.strip().removeprefix("W/") for tag in if_none_match.split(",")}
    if if_none_match:
        headers = _headers(await visit.current())
        if known & {"*", headers["ETag"]}:
            return Response(status_code=304, headers=headers)

    async def respond(current: Current) -> Response:
        content = await run_in_threadpool(_readable, current.content)
        return Response(content, media_type=FILE_MEDIA_TYPE, headers=_headers(current))

    return await visit.derive("representation.downloaded", respond)


def _readable(content: bytes) -> bytes:
    try:
        return content if releases.reads_format_2() else as_format_1(content)
    except NeedsNewerFormatError:
        if releases.is_release_1():
            raise releases.upgrade_needed() from None
        return content


def _headers(current: Current) -> dict[str, str]:
    return {"ETag": f'"{current.selection.version}"', REPRESENTATION_HEADER: current.selection.version}
