"""Descriptions of a study, limited to what the caller may see."""

from fastapi.concurrency import run_in_threadpool
from sqlalchemy.orm import Session

from subspan.errors import SubspanError
from subspan.protocol.schemas import FORMAT, Identity, Study, StudyOverview
from subspan_coordinator.service import Service, Visit
from subspan_coordinator.store import members, standings, studies, summaries
from subspan_coordinator.store.callers import Caller
from subspan_coordinator.store.tables import StudyRow


def overview(session: Session, study: StudyRow, caller: Caller) -> StudyOverview:
    return StudyOverview(
        name=study.name,
        created_at=study.created_at,
        settings=studies.settings_of(study),
        sites=summaries.deliveries(session, study, caller),
        units=standings.units(session, study),
        **study.about,
    )


def visible_studies(service: Service, caller: Caller) -> list[StudyOverview]:
    with service.database.read() as session:
        found = studies.every(session) if caller.study is None else [studies.named(session, caller.study)]
        return [overview(session, study, caller) for study in found]


async def with_selection(visit: Visit) -> Study:
    """Describe a study with its selection of sites, which includes the caller's own site."""

    def read() -> tuple[StudyRow, StudyOverview]:
        with visit.service.database.read() as session:
            study = studies.get(session, visit.study.id)
            return study, overview(session, study, visit.caller)

    study, found = await run_in_threadpool(read)
    try:
        current = await visit.service.integrator.current(study)
    except SubspanError as error:
        return Study(**dict(found), representation=None, waiting=str(error))
    return Study(**dict(found), representation=current.selection, waiting=None)


def identity(service: Service, caller: Caller) -> Identity:
    fields: dict[str, object] = dict.fromkeys(("study", "study_id", "settings", "delivery"))
    fields |= {"name": caller.name, "role": caller.role, "expires_at": caller.expires_at}
    fields |= {"format": FORMAT, "public_url": service.settings.public_url}
    if caller.study is not None:
        with service.database.read() as session:
            study = studies.named(session, caller.study)
            fields |= {
                "study": study.name,
                "study_id": study.id,
                "settings": studies.settings_of(study),
                **study.about,
                "units": standings.units(session, study, without=caller.name),
                "delivery": next(iter(summaries.deliveries(session, study, caller, caller.name)), None),
                "refusal": members.describe(session, study, caller.name).refusal,
            }
    return Identity.model_validate(fields)
