"""A coordinator's database, filled and read without a server."""

from sqlalchemy import select

from subspan.io.subspace_files import encode
from subspan.protocol.analysis_schemas import AnalysisRequest
from subspan.protocol.completion_schemas import ObservationBatch
from subspan.protocol.schemas import AdminRequest, StudySettings, TokenRequest
from subspan_coordinator.store import admins, analyses, audit, callers, members, studies, summaries, targets
from subspan_coordinator.store.tables import BaseRow, EndedTokenRow, IntegrationRow
from tests.support.answers import FORMULA, estimates
from tests.support.federation import random_summary

ADMIN = callers.Caller("admin", "admin", "")
BATCH = ObservationBatch(observations=[{"row": "a\0b", "column": 0, "value": 1.5}])
KINDS = ["sqlite", "postgres"]


def put(session, study, site, summary):
    return summaries.put(session, study, site, encode(summary), summary)


def fill(database, name="air"):
    """Put a row in every table but that of the sign-ins."""
    with database.write() as session:
        callers.set_admin_token(session, "admin token")
        admins.add(session, AdminRequest(name=f"head of {name}"))
        session.merge(EndedTokenRow(token_hash=callers.hash_secret("an ended token")))
        study = studies.create(session, name, StudySettings())
        token = members.invite(session, study, TokenRequest(name="north", expires_in=3600)).token
        put(session, study, "north", random_summary(0))
        session.add(IntegrationRow(study_id=study.id, revision=1, content=b"\0\xff"))
        targets.add(session, study, "north", "t", BATCH, 1, "key")
        analyses.add(session, study, ADMIN, "main", AnalysisRequest(formula=FORMULA))
        analyses.put_answer(session, study, callers.Caller("north", "site", ""), "main", estimates(0))
        audit.record(session, name, ADMIN, "study.created")
    return study, token


def rows(database):
    with database.read() as session:
        return {name: session.execute(select(table)).all() for name, table in BaseRow.metadata.tables.items()}
