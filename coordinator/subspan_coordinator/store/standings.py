"""The *standing* of each summary in its study: current, stale, or incompatible with the others.

A study keeps every valid summary, and the majority determines its axes and units. If the sites move to a new
period one by one, the study therefore follows once most of them have. Standings are recomputed at each
change, so reading them is cheap. The stored status of an incompatible summary is "misfit".
"""

import json
from collections.abc import Mapping
from dataclasses import replace

from pydantic_core import to_json
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from subspan.errors import InputError
from subspan.integration.axes import check_summary, incompatible_summaries
from subspan.io.subspace_files import decode_summary, digest
from subspan.protocol.descriptions import spoken
from subspan.protocol.schemas import StudySettings, Units
from subspan.source.summary import Summary, with_moments
from subspan_coordinator.store.studies import settings_of
from subspan_coordinator.store.tables import StandingRow, StudyRow, SummaryRow

# A summary records these settings itself, so their values at its delivery need not be stored.
_RECORDED_IN_SUMMARY = ("transform", "standardize", "detect_units")
_TIED = (
    "The sites' rows and columns differ, and there is no majority yet. This summary is kept, and will be "
    "used as soon as most sites have the same. One of the sites may have swapped its rows and columns, or "
    "cover another period. If each has rows of its own, the study must share the columns alone."
)
_NO_DICTIONARY = (
    "It was made without the study's dictionary, so other spellings of its columns' names and levels are not "
    "matched. Deliver a new summary; until then this one is used."
)


def every(session: Session, study: StudyRow) -> dict[str, StandingRow]:
    return {
        row.site: row for row in session.scalars(select(StandingRow).where(StandingRow.study_id == study.id))
    }


def units(session: Session, study: StudyRow, without: str = "") -> Units | None:
    """Return the study's units, from its settings or else from the summaries other than that of `without`."""
    settings = settings_of(study)
    is_table: bool | None = settings.standardize
    if settings.detect_units and not is_table:
        used = (StandingRow.study_id == study.id, StandingRow.used, StandingRow.site != without)
        is_table = session.scalar(select(StandingRow.standardize).where(*used).limit(1))
    return None if is_table is None else "table" if is_table else "matrix"


def kinds(session: Session, study: StudyRow) -> dict[str, Summary]:
    """Map each site, oldest delivery first, to a summary with the same axes and preparation as its own.

    Only one summary of each kind is decoded, so the work does not grow with the number of sites.
    """
    within, settings = SummaryRow.study_id == study.id, settings_of(study)
    firsts = select(func.min(SummaryRow.site)).where(within).group_by(SummaryRow.axes).correlate(None)
    samples = session.execute(
        select(SummaryRow.axes, SummaryRow.content).where(within, SummaryRow.site.in_(firsts))
    )
    decoded = {kind: shared_part(decode_summary(content), settings) for kind, content in samples}
    sites = select(SummaryRow.site, SummaryRow.axes).where(within).order_by(SummaryRow.delivered_at)
    return {site: decoded[kind] for site, kind in session.execute(sites)}


def shared_part(summary: Summary, settings: StudySettings) -> Summary:
    """Drop moments that the study no longer asks for, and one of two sides if it is no longer shared."""
    sides = settings.sides
    if settings.share != "moments":
        summary = with_moments(summary, None)
    if sides == "both" or summary.rows is None or summary.columns is None:
        return summary
    if sides == "rows":
        return replace(summary, columns=None, column_labels=None)
    return replace(summary, rows=None, row_labels=None)


def assess(session: Session, study: StudyRow, summaries: Mapping[str, Summary]) -> None:
    """Recompute every standing. `summaries` is the mapping that `kinds` returns."""
    settings, rows = settings_of(study), every(session, study)
    distinct = {id(summary): summary for summary in summaries.values()}
    faults = {key: _fault(summary, settings) for key, summary in distinct.items()}
    valid = {site: summary for site, summary in summaries.items() if faults[id(summary)] is None}
    incompatible = incompatible_summaries(valid, settings) if valid else {}
    tied = _tied({site: valid[site] for site in incompatible}, len(valid) - len(incompatible), settings)
    ways = {summary.settings.standardize for site, summary in valid.items() if site not in incompatible}
    for site, summary in summaries.items():
        row, fault = rows[site], faults[id(summary)]
        row.used = fault is None and site not in incompatible
        if fault:
            row.status, row.reason = "stale", f"The study's settings have changed. {fault}"
        elif site in incompatible:
            row.status = "misfit" if summary.settings.standardize in ways else "stale"
            row.reason = _TIED if row.status == "misfit" and site in tied else incompatible[site]
        elif changed := json.loads(row.shaped_by):
            row.status = "stale"
            row.reason = (
                f"The study has changed its {' and '.join(map(spoken, sorted(changed)))} since. Deliver a "
                "new summary; until then this one is used."
            )
        elif settings.columns and not summary.settings.columns:
            row.status, row.reason = "stale", _NO_DICTIONARY
        else:
            row.status, row.reason = "current", None


def _tied(incompatible: Mapping[str, Summary], used: int, settings: StudySettings) -> set[str]:
    """Return the incompatible sites that form a group at least as large as the group in use."""
    if used == 1:
        return set(incompatible)
    tied: set[str] = set()
    while len(rest := {site: incompatible[site] for site in incompatible if site not in tied}) >= used > 0:
        if len(group := rest.keys() - incompatible_summaries(rest, settings).keys()) < used:
            break
        tied |= group
    return tied


def note_change(session: Session, study: StudyRow, old: StudySettings, new: StudySettings) -> None:
    """Record the settings that each summary was made under, so that undoing a change makes it current."""
    shaping = [name for name in reshaped(old, new) if name not in _RECORDED_IN_SUMMARY]
    digests = {name: [digest(to_json(getattr(one, name))) for one in (old, new)] for name in shaping}
    for row in every(session, study).values():
        then = json.loads(row.shaped_by)
        for name, (before, after) in digests.items():
            if then.setdefault(name, before) == after:
                del then[name]
        row.shaped_by = json.dumps(then)


def reshaped(old: StudySettings, new: StudySettings) -> list[str]:
    """Return the names of the changed settings that affect how a summary is computed."""
    return [
        name
        for name, meaning in StudySettings.meanings().items()
        if meaning.shapes_summary and getattr(old, name) != getattr(new, name)
    ]


def _fault(summary: Summary, settings: StudySettings) -> str | None:
    try:
        check_summary(summary, settings)
    except InputError as error:
        return str(error)
    return None
