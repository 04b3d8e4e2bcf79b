"""The pages that change a study, or delete it. Each asks first."""

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from subspan.errors import SubspanError
from subspan.protocol.descriptions import differences
from subspan.protocol.schemas import StudyChange
from subspan.serving.bodies import parse_model, validate
from subspan_coordinator import changes
from subspan_coordinator.pages.rendering import confirmation, redirect, render, study_path
from subspan_coordinator.pages.settings_form import (
    LABELS,
    changed_settings,
    fields_of,
    in_the_form_s_words,
    plain_lines,
)
from subspan_coordinator.pages.visitors import Administering, Fields, LargeForm
from subspan_coordinator.prefix import prefixed
from subspan_coordinator.routes import studies
from subspan_coordinator.service import Visit

router = APIRouter(prefix="/studies/{study}")

_ABOUT = ("description", "contact")


@router.get("/settings")
def settings_page(request: Request, visit: Administering) -> Response:
    about = {name: getattr(visit.study, name) for name in _ABOUT}
    return _form(request, visit, fields_of(visit.settings) | about)


@router.post("/settings")
async def review_change(request: Request, visit: Administering, form: LargeForm) -> Response:
    """Show what the change would do. It travels on in the page, so that nothing waits at the coordinator."""
    about = {name: plain_lines(form.fields.get(name, "")) for name in _ABOUT}
    about = {name: text for name, text in about.items() if text != plain_lines(getattr(visit.study, name))}
    try:
        settings = await changed_settings(visit.service, form, visit.settings)
        change = validate(StudyChange, {"settings": settings, **about})
        after = await run_in_threadpool(changes.change_study, visit, change, rehearse=True)
    except SubspanError as error:
        return _form(request, visit, form.fields, in_the_form_s_words(error))
    changed = differences(visit.settings, after.settings)
    changed |= {name: (getattr(visit.study, name) or "none", text or "none") for name, text in about.items()}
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
