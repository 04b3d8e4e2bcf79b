"""Creating a study and changing its settings."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy.orm import Session

from subspan.errors import InputError
from subspan.protocol.descriptions import differences, spoken
from subspan.protocol.schemas import StudyChange, StudyOverview, StudyRequest, StudySettings
from subspan.serving.bodies import validate
from subspan_coordinator.actions.overviews import overview
from subspan_coordinator.service import Service, Visit
from subspan_coordinator.store import audit, standings, studies, summaries
from subspan_coordinator.store.callers import Caller
from subspan_coordinator.store.tables import StudyRow


def create_study(service: Service, caller: Caller, request: StudyRequest) -> StudyOverview:
    with service.database.write() as session:
        study = studies.create(session, request.name, request.settings)
        study.description, study.contact = request.description, request.contact
        audit.record(session, study.name, caller, "study.created")
        return overview(session, study, caller)


def change_study(visit: Visit, change: StudyChange) -> StudyOverview:
    """Apply a change in one transaction. Tokens, summaries and stored targets are kept."""
    with visit.write() as (session, study):
        if descriptions := apply_change(session, study, change):
            visit.record(session, "study.updated", "; ".join(descriptions))
        return overview(session, study, visit.caller)


def apply_change(session: Session, study: StudyRow, change: StudyChange) -> list[str]:
    """Change a study within the caller's transaction, and describe each difference for the audit log."""
    old = studies.settings_of(study)
    new = merged(old, change.settings)
    descriptions = [
        f"{spoken(name)}: {after} (was {before})" for name, (before, after) in differences(old, new).items()
    ]
    if new != old:
        studies.set_settings(study, new)
        standings.note_change(session, study, old, new)
        standings.assess(session, study, standings.kinds(session, study))
        summaries.changed(session, study, retracted=True)
    for name, text in (("description", change.description), ("contact", change.contact)):
        if text not in (None, study.about[name]):
            setattr(study, name, text)
            descriptions.append(name)
    return descriptions


def merged(old: StudySettings, given: Mapping[str, Any]) -> StudySettings:
    """Return `old` updated with the `given` settings. A value of None restores the default."""
    if unknown := given.keys() - StudySettings.model_fields.keys():
        names = ", ".join(StudySettings.model_fields)
        raise InputError(f"There is no setting {min(unknown)[:60]!r}. Give some of {names}.")
    fields = dict(old)
    # `standardize` and `detect_units` depend on each other, so giving one resets the other.
    if "standardize" in given:
        del fields["detect_units"]
    elif given.get("detect_units", False) in (True, None):
        del fields["standardize"]
    fields |= given
    return validate(StudySettings, {name: value for name, value in fields.items() if value is not None})
