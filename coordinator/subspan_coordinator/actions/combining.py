"""Combining the answers to an analysis. A worker computes the result for each request."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from fastapi.concurrency import run_in_threadpool
from sqlalchemy.orm import Session

from subspan.errors import TooFewSitesError
from subspan.protocol.problems import RefusedError
from subspan_coordinator.service import Visit
from subspan_coordinator.store import analyses, studies
from subspan_coordinator.store.tables import StudyRow
from subspan_coordinator.work.integrator import ATTEMPTS

_Result = TypeVar("_Result")


class _Inputs(NamedTuple):
    answers: dict[str, bytes]
    minimum_sites: int
    set_aside: list[str]


async def from_answers(visit: Visit, name: str, task: Callable[..., _Result], *arguments: Any) -> _Result:
    """Run a task on an analysis's answers, and record in the audit log that its result is served.

    The task is repeated if the answers change meanwhile, so that a withdrawn answer is never served.
    """

    def read() -> _Inputs:
        with visit.service.database.read() as session:
            return _inputs(session, studies.get(session, visit.study.id), visit, name)

    def release(used: _Inputs) -> bool:
        with visit.write() as (session, study):
            if is_current := _inputs(session, study, visit, name) == used:
                visit.record(session, "analysis.combined", f"{name}, from {', '.join(used.answers)}")
            return is_current

    for _ in range(ATTEMPTS):
        inputs = await run_in_threadpool(read)
        with visit.service.jobs.place():
            result = await visit.service.jobs.run("analysis", task, *inputs, *arguments)
        if await run_in_threadpool(release, inputs):
            return result
    raise RefusedError(429, "changing", "Sites keep replacing or withdrawing answers. Try again soon.", 1)


def _inputs(session: Session, study: StudyRow, visit: Visit, name: str) -> _Inputs:
    analysis = analyses.describe(session, study, visit.caller, name)
    if analysis.usable_answers < analysis.minimum_sites:
        raise TooFewSitesError(
            f"No estimate is shown until {analysis.minimum_sites} sites have answered. Usable answers so "
            f"far: {analysis.usable_answers}. Each site answers with `subspan analysis answer`."
        )
    set_aside = [
        f"The answer of {a.site} is left out. {a.set_aside}" for a in analysis.answers if a.set_aside
    ]
    return _Inputs(analyses.usable_answers(session, study, name), analysis.minimum_sites, set_aside)
