"""Who is in a representation, and why, in the form that the API, the pages and the command show."""

import math

from subspan.integration.representation import Representation, Verdicts
from subspan.protocol.schemas import Selection, SideSelection, SiteSelection, WithheldSelection
from subspan.settings import SIDE_NAMES


def selection_of(representation: Representation) -> Selection:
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


def _sites(side: Verdicts, representation: Representation) -> list[SiteSelection]:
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
