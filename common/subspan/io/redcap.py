"""Reading the data dictionary that REDCap exports, for a table of its raw (coded) data.

Choices become levels, limits become bounds, and identifiers are carried. A checkbox field becomes one binary
column for each choice. Branching logic becomes `only_if`, and a calculation becomes `formula`. Whatever has
no exact equivalent is left out, and a warning names it.
"""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from typing import Any

from subspan.data.labels import label_text, quoted
from subspan.errors import InputError
from subspan.expressions.parsing import parse_expression
from subspan.io.tables.table import Table
from subspan.settings import Column

# The headings of the download and of the API differ, so each is known by the words that the two share.
_HEADINGS = {
    "name": "field name",
    "form": "form name",
    "type": "field type",
    "choices": "calculations",
    "validation": "validation type",
    "lower": "validation min",
    "upper": "validation max",
    "identifier": "identifier",
    "logic": "branching logic",
}
_MOST_TITLES = 20  # The headings are sought among this many lines, in case a title was typed above them.
_CARRIED_TYPES = ("notes", "file", "sql")
_TOKEN = re.compile(
    r"""\[(?P<field>\w+)(?:\((?P<choice>[\w.-]+)\))?\](?!\s*\[)
    | (?P<text>'[^']*'|"[^"]*")
    | (?P<function>(?!(?:and|or)\b)[a-z_]\w*)(?=\s*\()
    | (?P<plain><>|[<>!=]=|[-+*/^(),<>=]|\d+\.?\d*|\.\d+|(?:and|or)\b)
    | (?P<other>\[[^\]]*\](?:\s*\[[^\]]*\])*|\w+|\S)""",
    re.VERBOSE | re.IGNORECASE,
)
# REDCap's sum, mean, min and max skip blanks, so their stored result says nothing about a missing part.
_FUNCTIONS = {"round": "round", "roundup": "ceil", "rounddown": "floor"} | {
    name: name for name in ("abs", "sqrt", "exp", "log")
}
_OPERATORS = {"=": "==", "<>": "!="}


def read_redcap(table: Table) -> dict[str, Column] | None:
    """Return the columns that a REDCap dictionary declares, or None if the table is not one."""
    lines = (cells for cells in table if any(cell is not None for cell in cells))
    headings = map(_heading_places, islice(lines, _MOST_TITLES))
    places = next((found for found in headings if {"name", "form", "type", "choices"} <= found.keys()), None)
    if places is None:
        return None
    fields = [
        {
            key: "" if cells[at:] == [] or cells[at] is None else label_text(cells[at])
            for key, at in places.items()
        }
        for cells in lines
    ]
    columns: dict[str, Column] = {}
    owners: dict[str, dict[str, str]] = {}
    problems: list[str] = []
    # The first field identifies the record. Limits on it show that the dictionary is only an excerpt.
    if fields and fields[0]["type"] == "text" and not (fields[0].get("lower") or fields[0].get("upper")):
        fields[0]["identifier"] = "y"
    for field in fields:
        if not field["name"]:
            raise InputError("A line has no variable name. Download the dictionary from REDCap again.")
        for name, column in _columns(field, problems):
            if name in columns:
                raise InputError(f"The name {quoted(name)} is on two lines. Keep one of them.")
            columns[name], owners[name] = column, field
    if not columns:
        raise InputError("It has headings but no fields. Download the dictionary from REDCap again.")
    _add_rules(columns, owners, problems)
    if problems:
        listed = " ".join(dict.fromkeys(problems))
        warnings.warn(
            f"These parts of the REDCap dictionary were not understood, and are left out. {listed}",
            stacklevel=4,
        )
    # An export also has the status of each form, which is no measurement.
    statuses = {f"{field['form']}_complete": Column(kind="carried") for field in fields if field["form"]}
    return columns | {name: column for name, column in statuses.items() if name not in columns}


def _heading_places(cells: Sequence[Any]) -> dict[str, int]:
    headings = [" ".join(re.findall(r"[a-z]+", str(cell).casefold())) for cell in cells]
    found = {
        key: [at for at, text in enumerate(headings) if words in text] for key, words in _HEADINGS.items()
    }
    return {key: places[0] for key, places in found.items() if places}


def _columns(field: Mapping[str, str], problems: list[str]) -> Iterator[tuple[str, Column]]:
    """Yield the columns that an export has for one field, without their rules."""
    name, kind, validation = field["name"], field["type"].casefold(), field.get("validation", "").casefold()
    is_private = field.get("identifier", "").casefold() in ("y", "yes", "1")
    codes = [
        code for choice in re.split(r"[|\n]", field["choices"]) if (code := choice.partition(",")[0].strip())
    ]
    carried, binary = Column(kind="carried"), Column(kind="binary", levels=("0", "1"))
    if kind == "descriptive":
        return
    if kind == "checkbox":
        yield from ((_checkbox(name, code), carried if is_private else binary) for code in codes)
    elif is_private or kind in _CARRIED_TYPES:
        yield name, carried
    elif kind in ("yesno", "truefalse"):
        yield name, binary
    elif kind in ("radio", "dropdown", "select"):
        # A single choice is either ticked or blank, so that there is nothing to fill.
        has_levels = len({code.casefold() for code in codes}) == len(codes) > 1
        problems += [f"The choices of {quoted(name)}."] * (not has_levels and len(codes) != 1)
        yield name, Column(levels=tuple(codes)) if has_levels else carried
    elif kind == "slider" or (kind == "text" and validation.startswith(("int", "number", "float"))):
        yield name, _numeric(field, problems)
    elif kind == "text" and validation:
        yield name, carried  # It holds dates, times, phone numbers, addresses or codes.
    else:
        problems += [f"The type {quoted(kind)} of {quoted(name)}."] * (kind not in ("text", "calc"))
        yield name, Column()


def _checkbox(name: str, code: str) -> str:
    return f"{name}___{re.sub(r'[^a-z0-9]', '_', code.casefold())}"


def _numeric(field: Mapping[str, str], problems: list[str]) -> Column:
    is_slider = field["type"].casefold() == "slider"
    bounds: dict[str, Any] = {"lower": 0.0, "upper": 100.0} if is_slider else {}
    for side in ("lower", "upper"):
        if re.fullmatch(r"[-+]?(\d{1,20}[.,]?\d*|[.,]\d+)([eE][-+]?\d\d?)?", text := field.get(side, "")):
            bounds[side] = float(text.replace(",", "."))
        elif text:
            problems.append(f"The {side} limit {quoted(text)} of {quoted(field['name'])}.")
    if len(bounds) == 2 and bounds["lower"] >= bounds["upper"]:
        problems.append(f"The limits of {quoted(field['name'])}, which leave no range.")
        bounds = {}
    is_count = field.get("validation", "").casefold().startswith("int") and bounds.get("lower", -1) >= 0
    return Column(kind="count" if is_count else "continuous", **bounds)


def _add_rules(
    columns: dict[str, Column], owners: Mapping[str, Mapping[str, str]], problems: list[str]
) -> None:
    """Give each column its field's branching logic and calculation, where those can be translated."""
    for name, field in owners.items():
        calculation = field["choices"] if field["type"].casefold() == "calc" else ""
        rules = ("only_if", "branching logic", field.get("logic")), ("formula", "calculation", calculation)
        for rule, title, text in rules if columns[name].kind != "carried" else ():
            try:
                if text:
                    columns[name] = columns[name].model_copy(update={rule: translate(text, columns)})
            except InputError as error:
                problems.append(f"The {title} of {quoted(field['name'])}: {error}")
    inputs = {name: column.rule_inputs for name, column in columns.items()}
    while circle := _circle(inputs):
        name = circle[0]
        columns[name], inputs[name] = columns[name].model_copy(update={"formula": None, "only_if": None}), ()
        problems.append(f"The logic of {quoted(name)}: it depends on itself.")


def _circle(inputs: Mapping[str, Sequence[str]]) -> list[str]:
    try:
        TopologicalSorter(inputs).prepare()
    except CycleError as error:
        return list(error.args[1])
    return []


def translate(logic: str, columns: Mapping[str, Column]) -> str:
    """Translate REDCap's logic into one of Subspan's expressions, or raise `InputError` with the reason.

    >>> translate("[age] >= '18' AND [pain(2)] <> \\"0\\"", {"age": Column(), "pain___2": Column()})
    'age >= 18 and pain___2 != 0'
    """
    words = [_translated(token, columns) for token in _TOKEN.finditer(logic)]
    try:
        expression = parse_expression(" ".join(words))
    except InputError:
        raise InputError(f"{quoted(logic)} has no equivalent.") from None
    if not expression.columns:
        raise InputError("it uses no field.")
    return str(expression)


def _translated(token: re.Match[str], columns: Mapping[str, Column]) -> str:
    word = token[0].casefold()
    if token["field"]:
        name = token["field"] if token["choice"] is None else _checkbox(token["field"], token["choice"])
        if name not in columns or columns[name].kind == "carried":
            raise InputError(f"it uses {quoted(token[0])}, which is not a field that Subspan models.")
        return f"`{name}`"
    if token["text"]:
        if not (text := token[0][1:-1].strip()):
            raise InputError("it tests whether a field is blank.")
        return text if re.fullmatch(r"-?\d+(\.\d+)?", text) else token[0]
    if token["plain"]:
        return _OPERATORS.get(word, word)
    if token["function"] and word in _FUNCTIONS:
        return _FUNCTIONS[word]
    raise InputError(f"it uses {quoted(token[0])}.")
