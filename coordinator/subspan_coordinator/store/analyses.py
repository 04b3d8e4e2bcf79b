"""A study's analyses, and the sites' answers to them.

An analysis never changes. To reword one, an administrator removes it with its answers and adds it again, and
an answer to the earlier wording is then refused. Answers to different models can therefore never meet.
"""

from sqlalchemy import select
from sqlalchemy.orm import Session

from subspan.analysis.answers import FEWEST_ANSWERS, answer_digest, decode_answer, encode_answer
from subspan.analysis.formula import family_of, parse_formula
from subspan.analysis.matching import find_mismatches
from subspan.analysis.record import SiteEstimates
from subspan.io.subspace_files import decode_summary
from subspan.protocol.analysis_schemas import AnalysisRequest, AnswerDelivery, StudyAnalysis
from subspan.protocol.problems import RefusedError
from subspan_coordinator.store import members, summaries
from subspan_coordinator.store.callers import Caller
from subspan_coordinator.store.studies import settings_of
from subspan_coordinator.store.tables import AnalysisRow, AnswerRow, StudyRow, now

_PRIVATE = (
    "This site's summary is differentially private, and an answer is not. It would reveal what the privacy "
    "budget protects, so this site may not answer."
)


def add(session: Session, study: StudyRow, caller: Caller, name: str, request: AnalysisRequest) -> bool:
    """Add an analysis. Return False if the study already has this very one."""
    formula = request.formula.strip()
    family = family_of(parse_formula(formula), request.family)
    if session.get(AnalysisRow, (study.id, name)) is None:
        session.add(AnalysisRow(study_id=study.id, name=name, formula=formula, family=family))
        return True
    if not describe(session, study, caller, name).asks_for(formula, family):
        raise RefusedError(
            409,
            "exists",
            f"The analysis {name!r} exists, with another model. Choose another name, or first remove it, "
            "which deletes its answers.",
        )
    return False


def named(session: Session, study: StudyRow, name: str) -> AnalysisRow:
    analysis = session.get(AnalysisRow, (study.id, name))
    if analysis is None:
        raise RefusedError(
            404, "not-found", f"The study has no analysis {name!r}. See `subspan analysis list`."
        )
    return analysis


def every(session: Session, study: StudyRow, caller: Caller) -> list[StudyAnalysis]:
    rows = session.scalars(select(AnalysisRow).where(AnalysisRow.study_id == study.id))
    return _describe(session, study, caller, sorted(rows, key=lambda row: row.name))


def describe(session: Session, study: StudyRow, caller: Caller, name: str) -> StudyAnalysis:
    return _describe(session, study, caller, [named(session, study, name)])[0]


def put_answer(
    session: Session, study: StudyRow, caller: Caller, name: str, estimates: SiteEstimates
) -> str | None:
    """Store the calling site's answer. Return "sent", "replaced", or None if it is unchanged."""
    describe(session, study, caller, name).check(estimates)
    content = encode_answer(estimates)
    digest, held = answer_digest(content), _answers(session, study, name)
    known = held.pop(caller.name, None)
    if known and known.digest == digest:
        return None
    if digest in {row.digest for row in held.values()}:
        raise RefusedError(
            409, "exists", "Another site has sent this very answer. Check that it is this site's own."
        )
    row = known or AnswerRow(study_id=study.id, analysis=name, site=caller.name)
    row.content, row.digest, row.delivered_at = content, digest, now()
    session.add(row)
    _set_aside_mismatches(session, study, name)
    return "replaced" if known else "sent"


def withdraw_answer(session: Session, study: StudyRow, name: str, site: str) -> str | None:
    """Remove a site's answer and return its digest, or None if there was none."""
    row = session.get(AnswerRow, (study.id, name, site))
    if row is None:
        return None
    session.delete(row)
    _set_aside_mismatches(session, study, name)
    return row.digest


def purge(session: Session, study: StudyRow, site: str) -> dict[str, str | None]:
    """Remove all of a site's answers, and return their digests by the name of the analysis."""
    query = select(AnswerRow.analysis).where(AnswerRow.study_id == study.id, AnswerRow.site == site)
    return {name: withdraw_answer(session, study, name, site) for name in sorted(session.scalars(query))}


def usable_answers(session: Session, study: StudyRow, name: str) -> dict[str, bytes]:
    """Return the files of the answers that are not set aside, by site."""
    return {site: row.content for site, row in _answers(session, study, name).items() if not row.set_aside}


def minimum_sites(study: StudyRow) -> int:
    return max(settings_of(study).minimum_sites, FEWEST_ANSWERS)


def _answers(session: Session, study: StudyRow, name: str) -> dict[str, AnswerRow]:
    rows = session.scalars(
        select(AnswerRow).where(AnswerRow.study_id == study.id, AnswerRow.analysis == name)
    )
    return {row.site: row for row in sorted(rows, key=lambda row: row.site)}


def _set_aside_mismatches(session: Session, study: StudyRow, name: str) -> None:
    """Set aside the answers whose levels differ from most sites', so that one site cannot block the rest."""
    rows = _answers(session, study, name)
    reasons = find_mismatches({site: decode_answer(row.content) for site, row in rows.items()})
    for site, row in rows.items():
        row.set_aside = reasons.get(site)


def _describe(
    session: Session, study: StudyRow, caller: Caller, analyses: list[AnalysisRow]
) -> list[StudyAnalysis]:
    """Describe analyses. A member sees only its own digest, which could confirm a guess at a site's data."""
    if not analyses:
        return []
    sites = [
        one.name for one in members.every(session, study) if (one.role, one.status) == ("site", "active")
    ]
    own = summaries.contents(session, study, [caller.name] if caller.role == "site" else [])
    is_private = any(decode_summary(content).privacy for content in own.values())
    described = []
    for analysis in analyses:
        held = _answers(session, study, analysis.name)
        answers = [
            AnswerDelivery(
                site=site,
                delivered_at=row.delivered_at,
                digest=row.digest if caller.is_admin or caller.name == site else None,
                set_aside=row.set_aside,
            )
            for site, row in held.items()
        ]
        fields = {name: getattr(analysis, name) for name in ("name", "formula", "family", "created_at")}
        described.append(
            StudyAnalysis(
                **fields,
                minimum_sites=minimum_sites(study),
                answers=answers,
                unanswered=[site for site in sites if site not in held],
                barred=_PRIVATE if is_private else None,
            )
        )
    return described
