"""A study's settings as the fields of a form, and back."""

import re
from typing import Any

from subspan.errors import InputError, SubspanError
from subspan.protocol.descriptions import stated
from subspan.protocol.schemas import StudySettings
from subspan.serving.bodies import Form
from subspan_coordinator import integration_tasks
from subspan_coordinator.service import Service

LABELS = {
    "description": "Description",
    "contact": "Contact",
    "sides": "Sites have in common",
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


def in_the_form_s_words(error: SubspanError) -> SubspanError:
    """An error of validation names each field as the form does. It quotes nothing that was typed."""
    if not str(error).startswith(_REFUSED_FIELDS):
        return error
    faults = str(error).removeprefix(_REFUSED_FIELDS).replace("Value error, ", "")
    names = "|".join(name for name in LABELS if name != "columns")
    return InputError("Correct the form: " + re.sub(rf"\b({names})\b", lambda m: f'"{LABELS[m[0]]}"', faults))


def fields_of(settings: StudySettings) -> dict[str, str]:
    """The dictionary is a file, and has no text."""
    return {name: _text(name, value) for name, value in stated(settings).items() if name != "columns"}


async def changed_settings(service: Service, form: Form, present: StudySettings) -> dict[str, Any]:
    """The settings whose fields no longer read as `present` does. An empty field gives None, the default."""
    changed: dict[str, Any] = {}
    for name, before in fields_of(present).items():
        text = plain_lines(form.fields.get(name, ""))
        if text != plain_lines(before):
            changed[name] = _value(name, text)
    if upload := form.files.get("dictionary"):
        read = integration_tasks.read_dictionary
        changed["columns"] = await service.jobs.run("dictionary", read, upload.content, upload.name)
    elif "no_dictionary" in form.fields:
        changed["columns"] = None
    return changed


def plain_lines(text: str) -> str:
    """A browser sends a text area with CRLF, whatever it was given."""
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
