"""What a field's name suggests about it, and finding the fields that an option names."""

import re
from collections.abc import Iterable, Sequence

from subspan.data.column_types import names_an_identifier
from subspan.data.labels import quoted, tidy
from subspan.errors import InputError
from subspan.settings import Column, Settings

ROW_NAMES = ("row", "rows", "row_label", "row_index", "row_id", "i")
COLUMN_NAMES = ("column", "columns", "col", "column_label", "column_index", "column_id", "col_id", "j")
_UNIT = re.compile(
    r"(?i:(?:.*[ _.-])?(?:id|code|index|label|name|key)|rows?|col(?:umn)?s?|patient|subject|sample|user"
    r"|customer|item|movie|product|station|sensor|site|country|region|state|city|zip|gene|entity|location"
    r"|county|device|meter|firm|company|store|ticker|symbol|geo|ref_area|fips|iso3?|stn|.*\\.*)|.*[a-z]I[dD]"
)
_OCCASION = re.compile(
    r"(?i)(?:year|quarter|month|week|day|hour|minute)s?|date|time|timestamp|datetime|period|time_period|step"
    r"|(?:visit|wave|round|session|occasion|cycle|time ?point)(?:[ _.-]?(?:no|num|number))?"
)
_COUNTER = re.compile(r"(?i)|unnamed: 0|rownames|record|no\.?|nr\.?|#|index|obs|\.\.\.1|x")


def is_unit_name(name: str) -> bool:
    """Return whether a field identifies what was measured, such as a patient, a station or a country."""
    return bool(_UNIT.fullmatch(name)) or names_an_identifier(name)


def is_occasion_name(name: str) -> bool:
    """Return whether a field says when a measurement was made, such as a year or a visit."""
    return bool(_OCCASION.fullmatch(name))


def is_counter_name(name: str) -> bool:
    """Return whether programs use this name for their own row numbers."""
    return bool(_COUNTER.fullmatch(name))


def is_label_name(name: str) -> bool:
    return is_unit_name(name) or is_occasion_name(name) or name.lower() == "unnamed: 0"


def is_remark(name: str) -> bool:
    return bool(re.fullmatch(r"(?i)(remark|note|comment|description)s?", name))


def is_unit(text: str) -> bool:
    return bool(re.fullmatch(r"(?i)|-|units?|[(\[].*[)\]]", text))


def is_total(label: str) -> bool:
    return bool(re.fullmatch(r"(?i)(grand )?(totals?|sum):?", label))


def declarations(names: dict[int, str], settings: Settings | None) -> dict[int, Column]:
    """Return the dictionary's entry for each field, matched by name or alias."""
    columns = (settings.columns if settings else None) or {}
    entries = {_name_key(alias): column for column in columns.values() for alias in column.aliases}
    entries |= {_name_key(name): column for name, column in columns.items()}
    return {
        field: entries[key]
        for field, name in names.items()
        if entries and (key := _name_key(name)) in entries
    }


def _name_key(name: str) -> str:
    return tidy(name).casefold().replace(" ", "")


def find_fields(wanted: Iterable[str | None], names: dict[int, str], fields: Sequence[int]) -> list[int]:
    """Return the fields that an option names, by name or by number from 1."""
    return [field for name in wanted if name for field in _find(name, names, fields)]


def on_offer(names: dict[int, str], fields: Sequence[int]) -> str:
    """Return a sentence that lists the fields that the user can choose from."""
    if not names:
        return f"The file has no header, so give numbers from 1 to {fields[-1] + 1}."
    listed = ", ".join(map(quoted, list(names.values())[:30]))
    return f"The fields are {listed}{'...' if len(names) > 30 else '.'}"


def spell_field(field: int, names: dict[int, str]) -> str:
    """Return how an option would name a field: by its name if that is short and unique, else by number."""
    name = names.get(field, "")
    is_plain = 0 < len(name) <= 40 and name.isprintable() and "," not in name
    return name if is_plain and list(names.values()).count(name) == 1 else str(field + 1)


def _find(wanted: str, names: dict[int, str], fields: Sequence[int]) -> list[int]:
    for spell in (str, lambda text: tidy(text).casefold()):
        sought = spell(wanted)
        found = [field for field, name in names.items() if spell(name) == sought]
        if len(found) > 1:
            raise InputError(f"Two fields are named {quoted(wanted)}. Give its number, from 1, instead.")
        if found:
            return found
    if "," in wanted:
        return find_fields((part.strip() for part in wanted.split(",")), names, fields)
    if wanted.isdecimal() and len(wanted) < 9 and 0 < int(wanted) <= fields[-1] + 1:
        return [int(wanted) - 1]
    raise InputError(f"There is no field {quoted(wanted)}. {on_offer(names, fields)}")
