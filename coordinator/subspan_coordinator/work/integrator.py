"""Keeps each study's representation up to date.

Integration runs on demand, so a burst of deliveries costs one integration, and a request that follows a
delivery always reflects it. A site is served the barycenter of the *other* sites. That is derived from the
full representation on first use and cached in memory, since storing one for each site would multiply the size
of the database by the number of sites.
"""

import asyncio
from collections.abc import Mapping
from typing import NamedTuple
from weakref import WeakValueDictionary

from fastapi.concurrency import run_in_threadpool

from subspan.data.axes import examples
from subspan.errors import InputError, TooFewSitesError
from subspan.integration.members import summaries_needed
from subspan.io.subspace_files import decode_representation
from subspan.protocol.problems import Problem, RefusedError, as_refusal
from subspan.protocol.schemas import Selection, StudySettings
from subspan_coordinator.store import studies, summaries
from subspan_coordinator.store.database import Database
from subspan_coordinator.store.tables import IntegrationRow, StudyRow
from subspan_coordinator.work import tasks
from subspan_coordinator.work.jobs import Jobs

ATTEMPTS = 3
_KEPT_BYTES = 2**28
_MOST_NAMED = 10


class Current(NamedTuple):
    """A representation that may be served for as long as its study's count of `retractions` is unchanged."""

    content: bytes
    selection: Selection
    retractions: int


def still_changing() -> RefusedError:
    return RefusedError(429, "changing", "Sites keep replacing or withdrawing summaries. Try again soon.", 1)


def too_few(delivered: int, needed: int, set_aside: Mapping[str, str] | None = None) -> TooFewSitesError:
    cause = f"Too few sites: the study needs summaries from {needed} and has {delivered}"
    if not set_aside:
        return TooFewSitesError(f"{cause}. Invite more sites, and run `subspan node` at each.")
    groups: dict[str, list[str]] = {}
    for site, why in set_aside.items():
        groups.setdefault(why, []).append(site)
    reasons = [f"Set aside: {examples(sites, _MOST_NAMED)}. {why}" for why, sites in groups.items()]
    fix = "Have them deliver again, under the study's present settings."
    if summaries.UNUSED["misfit"] in groups:
        fix = (
            "Have the sites deliver the same period, the same way round. If each has rows of its own, such "
            "as patients, run `subspan study update STUDY --sides columns`."
        )
    return TooFewSitesError(f"{cause} that it can use. {' '.join(reasons)} {fix}")


class Integrator:
    def __init__(self, database: Database, jobs: Jobs) -> None:
        self._database, self._jobs = database, jobs
        self._locks: WeakValueDictionary[object, asyncio.Lock] = WeakValueDictionary()
        # The keys are (study, version of the full representation, site), least recently used first.
        self._of_others: dict[tuple[str, str, str], Current] = {}

    async def for_site(self, study: StudyRow, site: str) -> Current:
        """Return the current representation without the site's own summary."""
        for _ in range(ATTEMPTS):
            whole = await self.current(study)
            key = (study.id, whole.selection.version, site)
            async with self._locks.setdefault(key, asyncio.Lock()):
                others = self._of_others.pop(key, None) or await self._leave_out(study.id, whole, site)
                if others:
                    self._keep(key, others)
                    return others._replace(retractions=whole.retractions)
        raise still_changing()

    async def _leave_out(self, study_id: str, whole: Current, site: str) -> Current | None:
        """Remove a site from `whole`. Return None if one of its summaries was retracted meanwhile."""

        def load() -> tuple[dict[str, bytes], StudySettings] | None:
            needed = summaries_needed(decode_representation(whole.content), site)
            with self._database.read() as session:
                study = studies.get(session, study_id)
                if study.retractions != whole.retractions:
                    return None
                return summaries.contents(session, study, needed), studies.settings_of(study)

        if (loaded := await run_in_threadpool(load)) is None:
            return None
        if not loaded[0]:
            return whole
        made = await self._jobs.run(
            "member", tasks.integrate_others, whole.content, site, *loaded, urgent=True
        )
        return Current(*made, whole.retractions)

    def _keep(self, key: tuple[str, str, str], others: Current) -> None:
        kept = {old: one for old, one in self._of_others.items() if old[0] != key[0] or old[1] == key[1]}
        size = len(others.content) + sum(len(one.content) for one in kept.values())
        while kept and size > _KEPT_BYTES:
            size -= len(kept.pop(next(iter(kept))).content)
        self._of_others = kept | {key: others}

    async def current(self, study: StudyRow) -> Current:
        """Return a representation that is at least as new as `study` and has no retracted summary."""
        if current := await run_in_threadpool(self._stored, study):
            return current
        async with self._locks.setdefault(study.id, asyncio.Lock()):
            for _ in range(ATTEMPTS):
                if current := await run_in_threadpool(self._stored, study):
                    return current
                await self._integrate(study.id)
            if current := await run_in_threadpool(self._stored, study):
                return current
        raise still_changing()

    def _stored(self, asked: StudyRow) -> Current | None:
        with self._database.read() as session:
            study = studies.get(session, asked.id)
            row = summaries.integration(session, study, asked.revision)
        if row is None:
            return None
        if row.content is None or row.selection is None:
            raise RefusedError.from_problem(Problem.model_validate_json(row.problem or ""), None)
        return Current(row.content, Selection.model_validate_json(row.selection), study.retractions)

    async def _integrate(self, study_id: str) -> None:
        study, contents, set_aside = await run_in_threadpool(self._load, study_id)
        settings = studies.settings_of(study)
        if len(contents) < settings.minimum_sites:
            raise as_refusal(too_few(len(contents), settings.minimum_sites, set_aside))
        row = IntegrationRow(study_id=study.id, revision=study.revision)
        try:
            content, selection = await self._jobs.run(
                "integration", tasks.integrate_study, contents, set_aside, settings, urgent=True
            )
            row.content, row.selection, row.problem = content, selection.model_dump_json(), None
        except InputError as error:
            kind = "too-few-sites" if isinstance(error, TooFewSitesError) else "no-representation"
            problem = RefusedError(409, kind, str(error)).problem()
            row.content, row.selection, row.problem = None, None, problem.model_dump_json()
        await run_in_threadpool(self._save, study, row)

    def _load(self, study_id: str) -> tuple[StudyRow, dict[str, bytes], dict[str, str]]:
        with self._database.read() as session:
            study = studies.get(session, study_id)
            return study, summaries.contents(session, study), summaries.set_aside(session, study)

    def _save(self, source: StudyRow, row: IntegrationRow) -> None:
        with self._database.write() as session:
            study = studies.get(session, source.id, lock=True)
            # If another coordinator has stored its result first, keep that, so that both serve the same
            # bytes.
            if study.retractions == source.retractions and not summaries.integration(
                session, study, row.revision
            ):
                session.merge(row)
