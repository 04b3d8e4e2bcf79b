"""The representation of the others, for a site that completes its own data.

One that holds the target's own summary has seen its held-out cells: it flatters the report, and the
estimate leans on the target's own noise.
"""

import hashlib
import itertools
import json
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from subspan.arguments import check_kind
from subspan.arrays import Floats
from subspan.errors import InputError, TooFewSitesError
from subspan.integration.axes import study_axes
from subspan.integration.integrate import split_sides
from subspan.integration.merging import SideOfStudy, site_weights
from subspan.integration.removal import Contribution, affinity_without, expected_share, own_lines, subtracted
from subspan.integration.representation import Representation, SharedSide, Verdicts, WithheldSide
from subspan.settings import SIDE_NAMES, Settings, SideName
from subspan.source.summary import Summary
from subspan.threads import serial_blas

_FEW = 12
"""With more sites than this on every line, one site's part in filling the others' gaps is negligible."""

_LEAST_ROOM = 0.1
"""Of a site's expected share. One that claimed ten times the median count is capped to about this."""

_OWN = "Left out: this is the representation of the others, for that site's own data."


class NotAMemberError(InputError):
    """The summary that was given as the target's own is not in the representation."""


def others_needed(minimum_sites: int) -> int:
    """How many other sites must stand behind what a member is served.

    A member can subtract itself from any barycenter, so it counts towards the minimum. But what rests on one
    other site is that site's own subspace, which only a minimum of 1 allows.

    >>> [others_needed(minimum) for minimum in (1, 2, 3, 4)]
    [1, 2, 2, 3]
    """
    return 1 if minimum_sites == 1 else max(minimum_sites - 1, 2)


def summaries_needed(representation: Representation, site: str) -> tuple[str, ...]:
    """Whose summaries `for_member` needs: none if `site` is not in it, and only its own in a large study."""
    sides = _sides_with(representation, site)
    if all(_is_large(side) for side in sides.values()):
        return (site,) if sides else ()
    return tuple(name for name in representation.sites if name not in representation.set_aside)


def for_member(
    representation: Representation, site: str, summaries: Mapping[str, Summary], settings: Settings
) -> Representation:
    """What a coordinator serves to `site`: the barycenter of the other kept sites.

    The study's selection stands. A small study is merged again without the site. In a large one its
    projector is subtracted, at a cost that does not grow with the number of sites.

    Args:
        representation: The whole study's, as `integrate` made it.
        site: The member's name.
        summaries: Those that `summaries_needed` names, as they were integrated.
        settings: The study's.

    Raises:
        TooFewSitesError: Too few other sites stand behind either side.
    """
    own_sides = _sides_with(representation, site)
    if not own_sides:
        return representation
    # A file of format 1 does not state its minimum.
    least = others_needed(max(representation.minimum_sites, settings.study_terms().minimum_sites))
    index = representation.sites.index(site)
    needed = {name: summaries[name] for name in summaries_needed(representation, site)}
    changed: dict[SideName, SharedSide | WithheldSide] = {}
    with serial_blas():
        for name, side in own_sides.items():
            verdicts = _left_out(side, index)
            if _is_large(side) and (own := _contribution(representation, name, needed[site])):
                changed[name] = _subtract(side, name, own, _share(side, own, needed[site]), verdicts)
            else:
                axis = study_axes(needed, settings)[name]
                study = SideOfStudy.of(name, axis, representation.sites, needed, settings)
                others = (study.counts > 0) & (np.arange(len(study.sites)) != index)
                weights = np.zeros(len(others))
                weights[others] = site_weights(study.counts[others]) if others.any() else 0
                changed[name] = study.served(verdicts, weights, side.dimension, least)
    if (result := _with_sides(representation, changed, site)) is None:
        raise TooFewSitesError(
            f"Too few sites: a member is served the other sites' subspaces, and it takes {least} others that "
            "agree and have the same lines. Invite more sites."
        )
    return result


def without_member(representation: Representation, own: Summary) -> Representation | None:
    """Subtract a site's own summary from a representation of either format, with nothing else to hand.

    It is exact where the sites have the same lines. Where others lack some, their gaps were filled with this
    site's help, and a trace of that stays: integrating without the site leaves none.

    Returns:
        The representation of the others, or None if nobody else is in it.

    Raises:
        NotAMemberError: `own` is not in it.
    """
    check_kind("own", own, Summary)
    if representation.without is not None:
        return representation
    sides = {name: side for name in SIDE_NAMES if (side := representation.side(name)) is not None}
    with serial_blas():
        found = {name: part for name in sides if (part := _contribution(representation, name, own))}
        index = _whose(own, [(sides[name], part) for name, part in found.items()])
        if index is None:
            raise NotAMemberError(
                "The summary given as the target's own is not in the representation: it was not merged, was "
                "left out, or has been made again since. If the target did deliver, give the very file that "
                "it sent, or integrate the other sites without it."
            )
        kept = {name: part for name, part in found.items() if sides[name].selected[index]}
        shares = {name: _share(sides[name], part, own) for name, part in kept.items()}
        for name, other in itertools.permutations(kept, 2):
            # Format 1 gives no total, but the same sites have the same shares on both sides.
            is_same = np.array_equal(sides[name].selected, sides[other].selected)
            if is_same and kept[other].is_exact and not sides[name].total_weight:
                shares[name] = min(shares[other], kept[name].room)
        changed = {
            name: _subtract(sides[name], name, part, shares[name], _left_out(sides[name], index))
            for name, part in kept.items()
        }
    return _with_sides(representation, changed, representation.sites[index])


def _sides_with(representation: Representation, site: str) -> dict[SideName, SharedSide]:
    if site not in representation.sites:
        return {}
    index = representation.sites.index(site)
    return {name: side for name in SIDE_NAMES if (side := representation.side(name)) and side.selected[index]}


def _is_large(side: SharedSide) -> bool:
    """Every line that is served has the study's minimum, so one site fewer is enough for a member."""
    return side.support is not None and bool(side.support[side.known].min() > _FEW)


def _contribution(representation: Representation, name: SideName, own: Summary) -> Contribution | None:
    side, lines = representation.side(name), own_lines(representation, name, own)
    return None if side is None or lines is None else Contribution.of(side, lines)


def _has_room(side: SharedSide, part: Contribution, own: Summary) -> bool:
    return part.room >= _LEAST_ROOM * min(expected_share(side, own), 1 / int(side.selected.sum()))


def _share(side: SharedSide, part: Contribution, own: Summary) -> float:
    return part.room if part.is_exact and not side.total_weight else min(part.room, expected_share(side, own))


def _whose(own: Summary, parts: list[tuple[SharedSide, Contribution]]) -> int | None:
    """The site that is kept only where there is room for `own`, and whose stated affinities are nearest."""
    distances: list[Floats] = []
    for side, part in parts:
        if _has_room(side, part, own):
            affinity = affinity_without(side, part.basis, _share(side, part, own))
            # An affinity is at most 1, so being kept on a side counts for more than any nearness.
            distances.append(np.where(side.selected, np.abs(side.affinity - affinity), 2))
        else:
            distances.append(np.where(side.selected, np.inf, 0))
    if not distances:
        return None
    total = np.where(np.any([side.selected for side, _ in parts], axis=0), np.sum(distances, axis=0), np.inf)
    return int(np.argmin(total)) if np.isfinite(total).any() else None


def _left_out(side: SharedSide, index: int) -> Verdicts:
    is_own = np.arange(len(side.selected)) == index
    return Verdicts(
        selected=side.selected & ~is_own,
        affinity=np.where(is_own, np.nan, side.affinity),
        cutoff=np.where(is_own, np.nan, side.cutoff),
        reasons=(*side.reasons[:index], _OWN, *side.reasons[index + 1 :]),
    )


def _subtract(
    side: SharedSide, name: SideName, own: Contribution, share: float, verdicts: Verdicts
) -> SharedSide | WithheldSide:
    support = None if side.support is None else side.support - own.has
    lines = side.known if support is None else side.known & (support > 0)
    others = subtracted(side, own.basis, share, lines) if verdicts.selected.any() else None
    if others is None:
        return WithheldSide(**vars(verdicts), reason=f"No other site is in the {name}.")
    return replace(
        side,
        **vars(verdicts),
        vectors=others.vectors,
        spectrum=others.spectrum,
        dimension=min(side.dimension, len(others.spectrum)),
        support=support,
        total_weight=side.total_weight and side.total_weight * (1 - share),
    )


def _with_sides(
    representation: Representation, changed: Mapping[SideName, SharedSide | WithheldSide], site: str
) -> Representation | None:
    sides = {name: side for name in SIDE_NAMES if (side := representation.side(name)) is not None}
    shared, withheld = split_sides({**sides, **representation.withheld, **changed})
    if not shared:
        return None
    return replace(
        representation,
        rows=shared.get("rows"),
        columns=shared.get("columns"),
        withheld=withheld,
        without=site,
        version=hashlib.sha256(json.dumps([representation.version, site]).encode()).hexdigest()[:16],
    )
