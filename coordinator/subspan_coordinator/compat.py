"""The coordinator's support for callers of older releases. Routes pass their answers through this module.

Releases 1 and 2 refuse settings that they do not know, and files of a later format. Release 1 also refuses
null in a matrix. Its client is recognised because it states a protocol but no format. A program that states
neither, such as a script that calls curl, may be just as old, so it too gets the answers of release 1
wherever those lose nothing essential.

Older databases are upgraded by the migrations in `store/migrations`.
"""

import re
from collections.abc import Sequence
from contextvars import ContextVar
from enum import Enum, auto
from typing import Any

from fastapi import Response
from pydantic_core import to_json
from starlette.datastructures import Headers

from subspan.compat import NeedsNewerFormatError, has_declared_rules
from subspan.io.subspace_files import as_format_1, decode, encode, format_of
from subspan.protocol.completion_schemas import Answer
from subspan.protocol.problems import RefusedError
from subspan.protocol.schemas import FORMAT_HEADER, PROTOCOL_HEADER, Identity, StudyOverview, StudySettings
from subspan.settings import Settings

_STRING_OR_NULL = re.compile(rb'("(?:[^"\\]|\\.)*")|null')
_HAS_DICTIONARY = "This study has a dictionary of its columns"


# These are all the settings, and all the fields and kinds in a dictionary, that release 2 knows.
_RELEASE_2_SETTINGS = {
    *("transform", "standardize", "detect_units", "lower", "upper", "grid", "columns"),
    *("row_labels", "column_labels", "row_count", "column_count"),
    *("sides", "minimum_sites", "allow_uploads", "dimensions", "tau"),
}
_RELEASE_2_COLUMN_FIELDS = {"kind", "levels", "lower", "upper", "typical", "spread", "aliases"}
_RELEASE_2_KINDS = (None, "continuous", "binary", "ordinal", "category", "carried")


class _Release(Enum):
    CURRENT = auto()
    SECOND = auto()
    FIRST = auto()
    UNKNOWN = auto()


_release = ContextVar("release", default=_Release.CURRENT)


def recognize_caller(headers: Headers) -> None:
    """Record which release sent the request that is being handled."""
    stated = headers.get(FORMAT_HEADER, "1")
    if stated == "1":
        _release.set(_Release.FIRST if PROTOCOL_HEADER in headers else _Release.UNKNOWN)
    else:
        _release.set(_Release.SECOND if stated == "2" else _Release.CURRENT)


def is_older_client() -> bool:
    """Tell whether the caller is known to be of release 1 or 2."""
    return _release.get() in (_Release.FIRST, _Release.SECOND)


def representation_file(content: bytes) -> bytes:
    """Convert a representation's file to a format that the caller reads. Old releases get no moments."""
    release, is_new = _release.get(), format_of(content) > 2
    if is_new and is_older_client():
        _refuse_declared_rules(decode(content).settings)
    if release is _Release.SECOND:
        return encode(decode(content), 2) if is_new else content
    if release is _Release.CURRENT or (release is _Release.UNKNOWN and is_new):
        return content
    try:
        return as_format_1(content)
    except NeedsNewerFormatError:
        _refuse_release_1(_HAS_DICTIONARY)
        return content


def completion_response(answer: Answer) -> Response:
    """Make the response for a completion. Release 1 reads only numbers, so it gets NaN instead of null."""
    content = answer.content
    if _release.get() is _Release.FIRST and answer.filename is None:
        numbers, name, report = content.rpartition(b',"report":')
        if b',"levels":[' in numbers:
            _refuse_release_1("The target has columns of text")
        if b"null" in numbers:
            content = _STRING_OR_NULL.sub(lambda match: match[1] or b"NaN", numbers) + name + report
    return Response(content, media_type=answer.media_type, headers=answer.headers)


def study_response(
    content: Identity | StudyOverview | Sequence[StudyOverview], status: int = 200
) -> Response:
    """Make the response for anything that holds a study's settings."""
    if isinstance(content, Sequence):
        # One study with a dictionary must not keep an old command from listing the others.
        body: object = [_study_body(study) for study in content]
    else:
        if content.settings and content.settings.columns:
            _refuse_release_1(_HAS_DICTIONARY)
            _refuse_declared_rules(content.settings)
        body = _study_body(content)
    return Response(to_json(body), status, media_type="application/json")


def _study_body(content: Identity | StudyOverview) -> dict[str, Any]:
    body, release = content.model_dump(mode="json"), _release.get()
    if content.settings and release is not _Release.CURRENT:
        body["settings"] = _older_settings(content.settings)
    if (settings := body["settings"]) and release in (_Release.FIRST, _Release.UNKNOWN):
        # Release 1 cannot tell a table from a matrix, so it is given the study's finding as a setting.
        del settings["detect_units"]
        settings["standardize"] = content.units == "table"
        if release is _Release.FIRST or not settings["columns"]:
            del settings["columns"]
    if release is _Release.FIRST and (selection := body.get("representation")):
        # Release 1 shows only each side's list of sites, so the sites that are set aside are added to it.
        unjudged = {"selected": False, "affinity": None, "cutoff": None}
        for side in selection["sides"].values():
            side["sites"] += [
                {"site": site, "reason": f"Set aside. {why}", **unjudged}
                for site, why in selection["set_aside"].items()
            ]
    return body


def _older_settings(settings: StudySettings) -> dict[str, Any]:
    """Encode the settings without what release 3 added. A caller of no stated release gets what is in use."""
    fields = settings.model_dump(mode="json")
    used = {} if is_older_client() else settings.model_dump(mode="json", exclude_defaults=True)
    older = {name: value for name, value in fields.items() if name in _RELEASE_2_SETTINGS or name in used}
    for name, column in (older["columns"] or {}).items():
        for field in column.keys() - _RELEASE_2_COLUMN_FIELDS - used.get("columns", {}).get(name, {}).keys():
            del column[field]
        if is_older_client() and column["kind"] not in _RELEASE_2_KINDS:
            column["kind"] = "continuous"
    return older


def _refuse_declared_rules(settings: Settings) -> None:
    """Refuse an older release a dictionary with rules, since its fills would silently break them."""
    if is_older_client() and has_declared_rules(settings):
        raise RefusedError(
            400,
            "version",
            "This study's dictionary has formulas, conditions or counts, which your Subspan is too old for. "
            "Upgrade Subspan.",
        )


def _refuse_release_1(cause: str) -> None:
    if _release.get() is _Release.FIRST:
        raise RefusedError(400, "version", f"{cause}, which your Subspan is too old for. Upgrade Subspan.")
