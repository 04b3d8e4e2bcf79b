"""Creating and finding studies, and reading their settings."""

from functools import lru_cache

from sqlalchemy import select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from subspan.data.axes import declared_axes
from subspan.data.labels import first_repeat, quoted
from subspan.errors import InputError
from subspan.io.limits import Limits
from subspan.protocol.problems import RefusedError
from subspan.protocol.schemas import StudySettings
from subspan_coordinator.store.tables import StudyRow


def create(session: Session, name: str, settings: StudySettings) -> StudyRow:
    study = StudyRow(name=name)
    set_settings(study, settings)
    session.add(study)
    try:
        session.flush()
    except IntegrityError:
        raise RefusedError(409, "exists", f"The study {name!r} exists. Choose another name.") from None
    return study


def set_settings(study: StudyRow, settings: StudySettings) -> None:
    for side, axis in declared_axes(settings).items():
        Limits().check("axis_length", axis.size)
        if axis.labels and (repeat := first_repeat(axis.labels)):
            raise InputError(f"The {side} have the label {quoted(axis.labels[repeat[1]])} twice. Keep one.")
    study.settings = settings.model_dump_json()


def named(session: Session, name: str) -> StudyRow:
    study = session.scalar(select(StudyRow).where(StudyRow.name == name))
    if study is None:
        raise RefusedError(404, "not-found", f"There is no study {name!r}. See `subspan study list`.")
    return study


def get(session: Session, study_id: str, *, lock: bool = False) -> StudyRow:
    """Return a study by its id. With `lock`, all other writers of the study wait for this transaction."""
    study = session.get(StudyRow, study_id, with_for_update=lock or None)
    if study is None:
        raise RefusedError(404, "not-found", "The study has just been deleted. Ask its admin.")
    return study


def every(session: Session) -> list[StudyRow]:
    return sorted(session.scalars(select(StudyRow)), key=lambda study: study.name)


def settings_of(study: StudyRow) -> StudySettings:
    return _parse_settings(study.settings)


@lru_cache(maxsize=64)
def _parse_settings(text: str) -> StudySettings:
    return StudySettings.model_validate_json(text)
