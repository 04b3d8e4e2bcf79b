"""The components of a running coordinator (`Service`), and one caller's access to one study (`Visit`)."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from anyio import CapacityLimiter
from fastapi.concurrency import run_in_threadpool
from sqlalchemy.orm import Session

from subspan.io.limits import Limits
from subspan.protocol.problems import uploads_forbidden
from subspan.protocol.schemas import StudySettings
from subspan.serving.workers import Workers
from subspan_coordinator.monitoring import Metrics
from subspan_coordinator.settings import CoordinatorSettings
from subspan_coordinator.store import audit, callers, studies
from subspan_coordinator.store.callers import Caller
from subspan_coordinator.store.database import Database
from subspan_coordinator.store.tables import StudyRow
from subspan_coordinator.work.integrator import ATTEMPTS, Current, Integrator, still_changing
from subspan_coordinator.work.jobs import Jobs
from subspan_coordinator.work.results import Results

_Result = TypeVar("_Result")


class Service:
    def __init__(self, settings: CoordinatorSettings, database: Database, workers: Workers) -> None:
        self.settings, self.database = settings, database
        self.limits = Limits()
        self.metrics = Metrics()
        self.jobs = Jobs(workers, settings.queue_size, self.metrics)
        self.integrator = Integrator(database, self.jobs)
        self.results = Results()
        self.probes = CapacityLimiter(4)


@dataclass(frozen=True)
class Visit:
    """A caller who has been admitted to a study, and a snapshot of the study at that moment."""

    service: Service
    caller: Caller
    study: StudyRow

    @property
    def settings(self) -> StudySettings:
        return studies.settings_of(self.study)

    def check_uploads(self) -> None:
        if not self.settings.allow_uploads:
            raise uploads_forbidden()

    @contextmanager
    def write(self) -> Iterator[tuple[Session, StudyRow]]:
        """Open a transaction that locks the study, and yield it with the study's latest row."""
        with self.service.database.write() as session:
            study = studies.get(session, self.study.id, lock=True)
            # The token may have been revoked while the body arrived or the work ran.
            callers.identify(session, self.caller.token_hash)
            yield session, study

    def record(self, session: Session, action: str, detail: str = "") -> None:
        audit.record(session, self.study.name, self.caller, action, detail)

    async def current(self, study: StudyRow | None = None) -> Current:
        """Return the representation for this caller. A site receives that of the other sites."""
        integrator, study, site = self.service.integrator, study or self.study, self.caller.name
        work = integrator.for_site(study, site) if self.caller.role == "site" else integrator.current(study)
        # Other callers need the same integration, so it goes on even if this one hangs up.
        return await asyncio.shield(work)

    async def derive(self, action: str, work: Callable[[Current], Awaitable[_Result]]) -> _Result:
        """Run `work` on the representation, and repeat it if a summary is retracted meanwhile."""
        for _ in range(ATTEMPTS):
            current = await self.current()
            result = await work(current)
            detail = f"representation {current.selection.version}"
            if await run_in_threadpool(self.release, current.retractions, action, detail):
                return result
        raise still_changing()

    def release(self, retractions: int, action: str, detail: str) -> bool:
        """Record in the audit log that a result is served. Return False if a retraction forbids that."""
        with self.write() as (session, study):
            if study.retractions == retractions:
                self.record(session, action, detail)
            return study.retractions == retractions
