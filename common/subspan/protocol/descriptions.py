"""A study's settings and digests in words, as the command and the pages both show them."""

import json
import math
from typing import TYPE_CHECKING, Any

from subspan.protocol.schemas import Selection, SideSelection, SiteSelection, StudySettings, WithheldSelection
from subspan.settings import SIDE_NAMES

if TYPE_CHECKING:
    from subspan.integration.representation import Representation, Verdicts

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


def selection_of(representation: "Representation") -> Selection:
    sides = {
        name: SideSelection(
            size=len(side.vectors),
            dimension=side.dimension,
            spectrum=side.spectrum.tolist(),
            sites=_sites(side, representation),
            withheld_lines=side.withheld_lines,
        )
        for name in SIDE_NAMES
        if (side := representation.side(name)) is not None
    }
    withheld = {
        name: WithheldSelection(reason=side.reason, sites=_sites(side, representation))
        for name, side in representation.withheld.items()
    }
    return Selection(
        version=representation.version,
        sides=sides,
        withheld=withheld,
        set_aside=dict(representation.set_aside),
        without=representation.without,
    )


def _sites(side: "Verdicts", representation: "Representation") -> list[SiteSelection]:
    """A site that is set aside was not judged, and is listed once for both sides."""
    numbers = side.affinity.tolist(), side.cutoff.tolist()
    return [
        SiteSelection(
            site=name,
            selected=bool(selected),
            affinity=None if math.isnan(affinity) else affinity,
            cutoff=None if math.isnan(cutoff) else cutoff,
            reason=reason,
        )
        for name, selected, affinity, cutoff, reason in zip(
            representation.sites, side.selected, *numbers, side.reasons, strict=True
        )
        if name not in representation.set_aside
    ]
