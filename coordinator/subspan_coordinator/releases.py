"""Answering each caller in the shapes that it knows.

Release 1 refuses a setting that it does not know, and a file of format 2. Its client names the protocol and
no format. A program that names neither, such as one that calls curl, may be as old, so it gets release 1's
shapes too wherever they can say what there is to say.
"""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, Literal

from fastapi import Response
from pydantic_core import to_json
from starlette.datastructures import Headers

from subspan.protocol.problems import RefusedError
from subspan.protocol.schemas import FORMAT_HEADER, PROTOCOL_HEADER, Identity, StudyOverview

_caller: ContextVar[Literal["current", "release 1", "unknown"]] = ContextVar("release", default="current")


def recognize(headers: Headers) -> None:
    if headers.get(FORMAT_HEADER, "1") != "1":
        _caller.set("current")
    else:
        _caller.set("release 1" if PROTOCOL_HEADER in headers else "unknown")


def is_release_1() -> bool:
    return _caller.get() == "release 1"


def reads_format_2() -> bool:
    """Whether the caller has said so."""
    return _caller.get() == "current"


def upgrade_needed() -> RefusedError:
    detail = "This study has a dictionary of its columns, which your Subspan is too old for. Upgrade Subspan."
    return RefusedError(400, "version", detail)


def answer(content: Identity | StudyOverview | Sequence[StudyOverview], status: int = 200) -> Response:
    """The answer for anything that holds a study's settings."""
    if isinstance(content, Sequence):
        # One study with a dictionary must not keep an old command from listing the others.
        body: object = [_shaped(study) for study in content]
    else:
        if is_release_1() and content.settings and content.settings.columns:
            raise upgrade_needed()
        body = _shaped(content)
    return Response(to_json(body), status, media_type="application/json")


def _shaped(content: Identity | StudyOverview) -> dict[str, Any]:
    body = content.model_dump(mode="json")
    if (settings := body["settings"]) and not reads_format_2():
        # Release 1 cannot find the units out, so it is given the study's finding as a setting.
        del settings["detect_units"]
        settings["standardize"] = content.units == "table"
        if is_release_1() or not settings["columns"]:
            del settings["columns"]
    if is_release_1() and (selection := body.get("representation")):
        # It shows each side's sites, and knows of none that are set aside.
        unjudged = {"selected": False, "affinity": None, "cutoff": None}
        for side in selection["sides"].values():
            side["sites"] += [
                {"site": site, "reason": f"Set aside. {why}", **unjudged}
                for site, why in selection["set_aside"].items()
            ]
    return body
