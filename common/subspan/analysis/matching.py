"""Deciding whether several sites' coefficients mean the same, so that they can be combined."""

from collections.abc import Mapping

from subspan.analysis import display
from subspan.analysis.formula import parse_formula
from subspan.analysis.record import SiteEstimates
from subspan.errors import InputError
from subspan.expressions.evaluation import comparable_level
from subspan.expressions.parsing import Expression


def check_same_model(records: Mapping[str, SiteEstimates]) -> None:
    """Raise an `InputError` unless every site's coefficients mean the same as the first site's."""
    (first_site, first), *others = records.items()
    for site, record in others:
        pair = f"{first_site} and {site}"
        if first.formula is None or record.formula is None:
            is_same = first.formula == record.formula and set(first.terms) == set(record.terms)
        else:
            is_same = parse_formula(first.formula).is_same_model(parse_formula(record.formula))
        if not is_same or first.family != record.family:
            one, other = (
                display.title_of(r.family, r.formula or ", ".join(r.terms)) for r in (first, record)
            )
            raise InputError(
                f"{pair} fitted different models ({one}; {other}). Fit the same model at each site."
            )
        if comparable_level(first.event or 1) != comparable_level(record.event or 1):
            raise InputError(
                f"{pair} count different values as the event ({first.event or '1'!r} and "
                f"{record.event or '1'!r}). Code the outcome alike at each site."
            )
        for column in first.references | record.references:
            if column not in first.references or column not in record.references:
                raise InputError(
                    f"{pair} disagree on whether {column!r} holds levels or numbers. Declare it in the "
                    "study's dictionary, and code it alike at each site."
                )
            one, other = first.references[column], record.references[column]
            if comparable_level(one) != comparable_level(other):
                raise InputError(
                    f"{pair} use different reference levels for {column!r} ({one!r} and {other!r}). State "
                    f"one that every site has, as in C({Expression('column', column)}, ref={other!r})."
                )


def find_mismatches(records: Mapping[str, SiteEstimates]) -> dict[str, str]:
    """Find the largest group of sites that match each other, and say why each other site does not."""

    def fault(model: str, site: str) -> str | None:
        try:
            check_same_model({model: records[model], site: records[site]})
        except InputError as error:
            return str(error)
        return None

    groups: dict[str, int] = {}
    for site in records:
        model = next((first for first in groups if not fault(first, site)), site)
        groups[model] = groups.get(model, 0) + 1
    usual = max(groups, key=groups.__getitem__, default="")
    return {site: reason for site in records if (reason := fault(usual, site))}
