"""The form for a study's settings, and the pages that change or delete a study after a confirmation."""

import re
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from subspan.errors import InputError, SubspanError
from subspan.protocol.descriptions import differences, stated
from subspan.protocol.schemas import StudyChange, StudySettings
from subspan.serving.bodies import Form, parse_model, validate
from subspan_coordinator.actions import changes
from subspan_coordinator.pages.rendering import confirmation, redirect, render, study_path
from subspan_coordinator.pages.visitors import Administering, Fields, LargeForm
from subspan_coordinator.routes import studies
from subspan_coordinator.service import Service, Visit
from subspan_coordinator.web.addresses import prefixed
from subspan_coordinator.work import tasks

LABELS = {
    "description": "Description",
    "contact": "Contact",
    "sides": "Sites have in common",
    "share": "Sites are asked for",
    "allow_uploads": "Uploads of targets",
    "minimum_sites": "Fewest sites",
    "lower": "Lowest value",
    "upper": "Highest value",
    "dimensions": "Shared dimensions",
    "tau": "Cut-off",
    "standardize": "Columns' units",
    "transform": "Transform",
    "grid": "Ordered grid",
    "row_count": "Number of rows",
    "column_count": "Number of columns",
    "row_labels": "Row labels",
    "column_labels": "Column labels",
    "columns": "Dictionary",
}
_REFUSED_FIELDS = "Correct the request: "
router = APIRouter(prefix="/studies/{study}")


def with_form_labels(error: SubspanError) -> SubspanError:
    """Replace the field names in a validation error by the labels that the form shows."""
    if not str(error).startswith(_REFUSED_FIELDS):
        return error
    faults = str(error).removeprefix(_REFUSED_FIELDS).replace("Value error, ", "")
    names = "|".join(name for name in LABELS if name != "columns")
    return InputError("Correct the form: " + re.sub(rf"\b({names})\b", lambda m: f'"{LABELS[m[0]]}"', faults))


def fields_of(settings: StudySettings) -> dict[str, str]:
    """Return the text of each form field. The dictionary is uploaded as a file, so it has none."""
    return {name: _text(name, value) for name, value in stated(settings).items() if name != "columns"}


async def changed_settings(service: Service, form: Form, present: StudySettings) -> dict[str, Any]:
    """Return the settings that the form changes. An empty field gives None, meaning the default."""
    changed: dict[str, Any] = {}
    for name, before in fields_of(present).items():
        text = plain_lines(form.fields.get(name, ""))
        if text != plain_lines(before):
            changed[name] = _value(name, text)
    if upload := form.files.get("dictionary"):
        read = tasks.read_dictionary
        changed["columns"] = await service.jobs.run("dictionary", read, upload.content, upload.name)
    elif "no_dictionary" in form.fields:
        changed["columns"] = None
    return changed


def plain_lines(text: str) -> str:
    """Normalise line endings, since a browser always submits a text area with CRLF."""
    return text.replace("\r\n", "\n").replace("\r", "\n").strip()


def _text(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return ("\n" if name.endswith("_labels") else ", ").join(map(str, value))
    return "" if value is None else str(value).lower().removesuffix(".0")


def _value(name: str, text: str) -> Any:
    if not text:
        return None
    if name.endswith("_labels"):
        return [line.strip() for line in text.split("\n") if line.strip()]
    if name == "dimensions":
        if len(numbers := text.replace(",", " ").split()) != 2:
            raise InputError('Give "Shared dimensions" as two numbers, the rows\' first, such as 4, 3.')
        return numbers
    return text


@router.get("/settings")
def settings_page(request: Request, visit: Administering) -> Response:
    return _form(request, visit, fields_of(visit.settings) | visit.study.about)


@router.post("/settings")
async def review_change(request: Request, visit: Administering, form: LargeForm) -> Response:
    """Preview a change. The change is embedded in the page, so the server keeps no pending state."""
    before = visit.study.about
    about = {name: plain_lines(form.fields.get(name, "")) for name in before}
    about = {name: text for name, text in about.items() if text != plain_lines(before[name])}
    try:
        settings = await changed_settings(visit.service, form, visit.settings)
        change = validate(StudyChange, {"settings": settings, **about})
        after = await run_in_threadpool(changes.change_study, visit, change, dry_run=True)
    except SubspanError as error:
        return _form(request, visit, form.fields, with_form_labels(error))
    changed = differences(visit.settings, after.settings)
    changed |= {name: (before[name] or "none", text or "none") for name, text in about.items()}
    changed = {LABELS[name]: values for name, values in changed.items()}
    stale = [delivery for delivery in after.sites if delivery.status == "stale"]
    context = {"study": after, "changed": changed, "stale": stale, "change": change.model_dump_json()}
    return render(request, "change.html", None, **context)


@router.post("/change")
def apply_change(visit: Administering, form: LargeForm) -> Response:
    changes.change_study(visit, parse_model(StudyChange, form.fields.get("change", "").encode()))
    return redirect(study_path(visit.study.name))


@router.get("/delete")
def ask_to_delete(request: Request, visit: Administering) -> Response:
    consequence = "Its tokens, summaries and stored targets are removed for good. Its audit log stays."
    name = visit.study.name
    return confirmation(request, f"Delete the study {name}?", consequence, "Delete it", study_path(name))


@router.post("/delete")
def delete_study(visit: Administering, _: Fields) -> Response:
    studies.delete_study(visit)
    return redirect(prefixed("/"))


def _form(
    request: Request, visit: Visit, fields: dict[str, str], error: SubspanError | None = None
) -> Response:
    return render(
        request,
        "settings.html",
        error,
        study=visit.study,
        settings=visit.settings,
        form=fields,
        labels=LABELS,
    )
