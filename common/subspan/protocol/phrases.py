"""A study's settings and digests in words, as the command and the pages both show them."""

import json
from typing import Any

from subspan.protocol.schemas import StudySettings

# As many hexadecimal digits as tell two files apart by eye. The API gives all 64.
_DIGEST_DIGITS = 12


def short(digest: str) -> str:
    return digest[:_DIGEST_DIGITS]


def spoken(setting: str) -> str:
    return "dictionary" if setting == "columns" else setting.replace("_", " ")


def stated(settings: StudySettings) -> dict[str, Any]:
    """Each setting's value. `standardize` is None where it is left to be found from the data."""
    values = {name: value for name, value in settings if name != "detect_units"}
    if settings.detect_units and not settings.standardize:
        values["standardize"] = None
    return values


def in_words(value: Any) -> str:
    """A setting's value, without any label or column's name: the audit log outlives its study."""
    if value is None:
        return "not given"
    if isinstance(value, dict):
        return f"{len(value):,} column{'s' * (len(value) != 1)}"
    if isinstance(value, tuple) and isinstance(value[0], str):
        return f"{len(value):,} label{'s' * (len(value) != 1)}"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")


def differences(old: StudySettings, new: StudySettings) -> dict[str, tuple[str, str]]:
    """Each setting that differs, before and after, in words."""
    before, after = stated(old), stated(new)
    return {
        name: (in_words(before[name]), in_words(after[name]))
        for name in before
        if before[name] != after[name]
    }
