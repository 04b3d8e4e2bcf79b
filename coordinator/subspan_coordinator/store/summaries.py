"""The sites' summaries, and the stored result of integrating them."""

import json
from collections.abc import Collection, Mapping

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from subspan.data.axes import Axes, Axis
from subspan.errors import InputError
from subspan.integration.axes import check_summary, majority_axes, summary_axes
from subspan.io.subspace_files import digest
from subspan.protocol.fitting import check_share, mistake
from subspan.protocol.schemas import Delivery
from subspan.settings import SideName
from subspan.source.summary import Summary
from subspan_coordinator.store import members, standings
from subspan_coordinator.store.callers import Caller
from subspan_coordinator.store.studies import settings_of
from subspan_coordinator.store.tables import IntegrationRow, StandingRow, StudyRow, SummaryRow, now

UNUSED = {
    "stale": "It was made under other settings than the study's present ones.",
    "misfit": "Its rows or columns are not those of most sites.",
}


def put(session: Session, study: StudyRow, site: str, content: bytes, summary: Summary) -> str | None:
    """Store `content`, which decodes to `summary`. Return "sent", "replaced", or None if it is unchanged.

    A summary that looks like the wrong file is accepted as long as the other sites might be the mistaken
    ones. It is refused if they outnumber all the remaining sites, or if this site's previous summary was
    compatible with them.
    """
    key, fingerprint = (study.id, site), digest(content)
    known, standing = session.get(SummaryRow, key), session.get(StandingRow, key)
    is_same = known is not None and known.digest == fingerprint
    if is_same and standing and standing.status == "current":
        return None
    check_share(summary, settings_of(study))
    check_summary(summary, settings_of(study))
    held, fitted = standings.kinds(session, study), standing and standing.used
    others = _in_use(session, study, held, site)
    if not is_same:
        row = known or SummaryRow(study_id=study.id, site=site)
        row.content, row.size, row.digest, row.delivered_at = content, len(content), fingerprint, now()
        row.axes = _kind(summary)
        session.add(row)
        session.flush()
        held = {other: kind for other, kind in held.items() if other != site} | {site: summary}
    # By sending even identical bytes, the site confirms that they hold under the present settings.
    standing = session.merge(_new_standing(study, site, summary))
    standings.assess(session, study, held)
    if is_same:
        return None
    if not standing.used and others and (fitted or _outnumber_the_rest(session, study, others)):
        _refuse_a_mistake(summary, majority_axes(others, settings_of(study)), replaces=known is not None)
    changed(session, study, retracted=known is not None)
    return "replaced" if known else "sent"


def withdraw(session: Session, study: StudyRow, site: str) -> str | None:
    """Remove a site's summary and return its digest, or None if there was none."""
    row = session.get(SummaryRow, (study.id, site))
    if row is None:
        return None
    session.delete(row)
    standings.assess(session, study, standings.kinds(session, study))
    changed(session, study, retracted=True)
    return row.digest


def deliveries(session: Session, study: StudyRow, caller: Caller, site: str | None = None) -> list[Delivery]:
    """List the deliveries. A member sees only its own labels and digest, since another site's digest could
    confirm a guess at its data.
    """
    query = select(SummaryRow, StandingRow).join(StandingRow).where(SummaryRow.study_id == study.id)
    found = []
    for row, standing in session.execute(query if site is None else query.where(SummaryRow.site == site)):
        fields = {"site": row.site, "size": row.size, "delivered_at": row.delivered_at}
        fields |= {"status": standing.status, "used": standing.used, "share": standing.share}
        if caller.is_admin or caller.name == row.site:
            fields |= {
                "digest": row.digest,
                "reason": standing.reason,
                "extents": json.loads(standing.extents),
            }
        else:
            fields |= {"digest": None, "reason": UNUSED.get(standing.status)}
        found.append(Delivery.model_validate(fields))
    return sorted(found, key=lambda delivery: delivery.site)


def contents(session: Session, study: StudyRow, sites: Collection[str] | None = None) -> dict[str, bytes]:
    """Return the summaries of `sites`, or all in use. They are sorted here, since collations differ."""
    wanted = StandingRow.used if sites is None else SummaryRow.site.in_(sites)
    query = select(SummaryRow.site, SummaryRow.content).join(StandingRow)
    rows = session.execute(query.where(SummaryRow.study_id == study.id, wanted))
    return dict(sorted((site, content) for site, content in rows))


def set_aside(session: Session, study: StudyRow) -> dict[str, str]:
    """Map each site whose summary is not used to a reason that any member may read."""
    rows = standings.every(session, study)
    return {site: UNUSED[rows[site].status] for site in sorted(rows) if not rows[site].used}


def axes_of_study(session: Session, study: StudyRow, without: str = "") -> dict[SideName, Axis]:
    """Return the axes of the summaries in use, except that of `without`. Labels may be withheld ones."""
    return majority_axes(
        _in_use(session, study, standings.kinds(session, study), without), settings_of(study)
    )


def integration(session: Session, study: StudyRow, least: int) -> IntegrationRow | None:
    """Return the stored integration if its revision is `least` or later."""
    row = session.get(IntegrationRow, study.id)
    return row if row and row.revision >= least else None


def changed(session: Session, study: StudyRow, *, retracted: bool) -> None:
    """Advance the study's revision. With `retracted`, no earlier result may be served again."""
    study.revision += 1
    if retracted:
        study.retractions += 1
        session.execute(delete(IntegrationRow).where(IntegrationRow.study_id == study.id))


def _in_use(
    session: Session, study: StudyRow, held: Mapping[str, Summary], without: str
) -> dict[str, Summary]:
    rows = standings.every(session, study)
    return {site: summary for site, summary in held.items() if rows[site].used and site != without}


def _outnumber_the_rest(session: Session, study: StudyRow, sites: Collection[str]) -> bool:
    invited = [one for one in members.every(session, study) if (one.role, one.status) == ("site", "active")]
    return len(sites) > max(sum(one.name not in sites for one in invited), 1)


def _refuse_a_mistake(summary: Summary, others: Axes, *, replaces: bool) -> None:
    if fault := mistake(summary_axes(summary), others, replaces=replaces):
        raise InputError(
            f"{fault} If all the sites are to change so, have them withdraw their summaries first."
        )


def _kind(summary: Summary) -> str:
    axes = [[side, axis.size, axis.labels, axis.grid] for side, axis in summary_axes(summary).items()]
    preparation = [summary.settings.transform, summary.settings.standardize, bool(summary.settings.columns)]
    return digest(json.dumps([axes, preparation]).encode())


def _new_standing(study: StudyRow, site: str, summary: Summary) -> StandingRow:
    extents = {}
    for side, axis in summary_axes(summary).items():
        labels = axis.labels or (None,)
        extents[side] = {"size": axis.size, "first": labels[0], "last": labels[-1]}
    return StandingRow(
        study_id=study.id,
        site=site,
        extents=json.dumps(extents),
        standardize=summary.settings.standardize,
        share="subspaces" if summary.moments is None else "moments",
        shaped_by="{}",
        status="current",
        used=True,
    )
