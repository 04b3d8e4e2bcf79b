"""How each summary stands in its study: current, stale, or the odd one out.

A study keeps every valid summary, and the majority of them sets its axes and its units. So when the sites
move on to the next half year one by one, the study follows as soon as most of them have. The standings are
worked out at each change, so that reading them costs nothing.
"""

import json
from collections.abc import Mapping
from dataclasses import replace

from pydantic_core import to_json
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from subspan.errors import InputError
from subspan.integration.axes import check_summary, odd_ones
from subspan.io.subspace_files import decode_summary, digest
from subspan.protocol.descriptions import spoken
from subspan.protocol.schemas import StudySettings, Units
from subspan.settings import Sides
from subspan.source.summary import Summary
from subspan_coordinator.store.studies import settings_of
from subspan_coordinator.store.tables import StandingRow, StudyRow, SummaryRow

# A summary says these of itself, so there is no need to remember under which it came.
_SELF_EVIDENT = ("transform", "standardize", "detect_units")
_TIED = (
    "The sites' rows and columns differ, and there is no majority yet to say whose stand. It is kept, and "
    "counts as soon as most sites have the same. One of the sites may have swapped its rows and columns, or "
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
    """As the study is set, or else as the summaries in use were made, leaving out the site `without`."""
    settings = settings_of(study)
    is_table: bool | None = settings.standardize
    if settings.detect_units and not is_table:
        used = (StandingRow.study_id == study.id, StandingRow.used, StandingRow.site != without)
        is_table = session.scalar(select(StandingRow.standardize).where(*used).limit(1))
    return None if is_table is None else "table" if is_table else "matrix"


def kinds(session: Session, study: StudyRow) -> dict[str, Summary]:
    """For each site, oldest delivery first, a summary of the same axes and preparation as its own.

    One of each kind is read, so that the work does not grow with the number of sites.
    """
    within, sides = SummaryRow.study_id == study.id, settings_of(study).sides
    firsts = select(func.min(SummaryRow.site)).where(within).group_by(SummaryRow.axes).correlate(None)
    samples = session.execute(
        select(SummaryRow.axes, SummaryRow.content).where(within, SummaryRow.site.in_(firsts))
    )
    decoded = {kind: shared_part(decode_summary(content), sides) for kind, content in samples}
    sites = select(SummaryRow.site, SummaryRow.axes).where(within).order_by(SummaryRow.delivered_at)
    return {site: decoded[kind] for site, kind in session.execute(sites)}


def shared_part(summary: Summary, sides: Sides) -> Summary:
    """Without the side that its study has stopped sharing, if that leaves anything."""
    if sides == "both" or summary.rows is None or summary.columns is None:
        return summary
    if sides == "rows":
        return replace(summary, columns=None, column_labels=None)
    return replace(summary, rows=None, row_labels=None)


def assess(session: Session, study: StudyRow, summaries: Mapping[str, Summary]) -> None:
    """Bring every standing up to date. `summaries` is as `kinds` gives it."""
    settings, rows = settings_of(study), every(session, study)
    distinct = {id(summary): summary for summary in summaries.values()}
    faults = {key: _fault(summary, settings) for key, summary in distinct.items()}
    valid = {site: summary for site, summary in summaries.items() if faults[id(summary)] is None}
    odd = odd_ones(valid, settings) if valid else {}
    tied = _tied({site: valid[site] for site in odd}, len(valid) - len(odd), settings)
    ways = {summary.settings.standardize for site, summary in valid.items() if site not in odd}
    for site, summary in summaries.items():
        row, fault = rows[site], faults[id(summary)]
        row.used = fault is None and site not in odd
        if fault:
            row.status, row.reason = "stale", f"The study's settings have changed. {fault}"
        elif site in odd:
            row.status = "misfit" if summary.settings.standardize in ways else "stale"
            row.reason = _TIED if row.status == "misfit" and site in tied else odd[site]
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


def _tied(odd: Mapping[str, Summary], used: int, settings: StudySettings) -> set[str]:
    """Those of the `odd` ones who fit each other and are as many as the `used`, which only came first."""
    if used == 1:
        return set(odd)
    tied: set[str] = set()
    while len(rest := {site: odd[site] for site in odd if site not in tied}) >= used > 0:
        if len(group := rest.keys() - odd_ones(rest, settings).keys()) < used:
            break
        tied |= group
    return tied


def note_change(session: Session, study: StudyRow, old: StudySettings, new: StudySettings) -> None:
    """Remember what each summary was made under, so that undoing a change makes it current again."""
    shaping = [name for name in reshaped(old, new) if name not in _SELF_EVIDENT]
    digests = {name: [digest(to_json(getattr(one, name))) for one in (old, new)] for name in shaping}
    for row in every(session, study).values():
        then = json.loads(row.shaped_by)
        for name, (before, after) in digests.items():
            if then.setdefault(name, before) == after:
                del then[name]
        row.shaped_by = json.dumps(then)


def reshaped(old: StudySettings, new: StudySettings) -> list[str]:
    """The settings that differ and that a summary is made under."""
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
