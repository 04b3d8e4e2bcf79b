"""The files of SPSS, Stata and SAS, with their value labels and their own codes for a missing value."""

import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import IO, Any, NamedTuple

import pandas as pd
import pyreadstat

from subspan.data.annotations import Levels
from subspan.data.labels import label_text, quoted
from subspan.data.text_columns import MOST_LEVELS, level_key
from subspan.errors import InputError
from subspan.io.formats.base import Codec, Decoded, Input, Output, revised_columns
from subspan.io.formats.libraries import parsing, scratch_path, silenced
from subspan.io.registry import Format
from subspan.io.tables.sheet import Sheet
from subspan.io.tables.table import TableBuilder
from subspan.wording import option

# The last two have no codes of their own that the library reads: it gives each as a plain gap.
_READERS = {
    "sav": (pyreadstat.read_sav, {"user_missing": True}),
    "dta": (pyreadstat.read_dta, {"user_missing": True}),
    "sas7bdat": (pyreadstat.read_sas7bdat, {"user_missing": True}),
    "xpt": (pyreadstat.read_xport, {}),
    "por": (pyreadstat.read_por, {}),
}
_DATE_FORMATS = {
    "extra_date_formats": r"%-?t?d|MONYY|YYMON|YYQ|WORDDAT|JULIAN|NLDATE|MOYR|QYR|WKYR",
    "extra_datetime_formats": r"%-?t[cC](?!HH)",
}
_PERIODS = {"%tm": (12, "{}-{:02}"), "%tq": (4, "{}Q{}")}
_NO_ANSWER = re.compile(
    r"(?i)missing|refused|unknown|don.?t know|no answer|not (?:applicable|answered|known|measured|recorded)"
)
_LONGEST_NAME = 32  # in Stata and SAS
_LARGEST_WHOLE = 2_147_483_620  # of Stata's long; the numbers above it are its missing values
_RESERVED = frozenset(
    "all and by eq ge gt le lt ne not or to with byte double float if in int long strl using".split()  # noqa: SIM905
)


@dataclass(frozen=True, repr=False)
class _StatisticsForm:
    """A file as it came, and for each labelled variable the value that each label stands for."""

    format: str
    content: bytes
    text_encoding: str | None
    codes: dict[int, dict[str, Any]]


class _Contents(NamedTuple):
    """Each variable's cells and its label, by its name, and what the library said of the input, if any."""

    cells: dict[str, list[Any]]
    labels: dict[str, str | None]
    about: Any = None


def read(source: Input) -> Decoded:
    dataset, limits = (
        _StatisticsForm(source.format.name, source.content, source.options.encoding, {}),
        source.limits,
    )
    with parsing(source.format.title):
        about = _load(dataset, metadataonly=True)[1]
    width, height = len(about.column_names), about.number_rows
    limits.check_shape(height or 0, width)
    limits.check("values", (height or 0) * width)
    # Some files do not say how many rows they have, so the reader is stopped just past the limits.
    row_bytes = max(1, sum(about.variable_storage_width.values()))
    most = min(limits.values // max(1, width), limits.axis_length, limits.unpacked_bytes // row_bytes)
    limits.check("unpacked_bytes", (height or 0) * row_bytes)
    dates = _dates(about)
    with parsing(source.format.title):
        by_name, about = _load(dataset, row_limit=0 if height else most + 1, **dates)
    columns = list(by_name.values())
    height = max(map(len, columns), default=0)
    limits.check_array((height, width))
    limits.check("unpacked_bytes", height * row_bytes)
    labels, levels, notes = _value_labels(about, source), {}, []
    for field, name in enumerate(by_name):
        own = labels.get(name, {})
        cells, note = _without_codes(name, columns[field], about, own)
        notes += note
        periods = _period_names(cells, about.original_variable_types.get(name))
        if names := periods or _level_names(cells, own, is_scale=about.variable_measure.get(name) == "scale"):
            cells = [names.get(cell) for cell in cells]
            dataset.codes[field] = {level_key(label): code for code, label in names.items()}
            if 1 < len(names) <= MOST_LEVELS and not periods:
                levels[field] = Levels(tuple(names.values()), about.variable_measure.get(name) == "ordinal")
        columns[field] = cells
    builder = TableBuilder(limits)
    builder.add_lines([list(by_name)], typed=True)
    builder.add_lines(zip(*columns, strict=True), typed=True)
    return Decoded(builder.finish(implied={"header": True}, levels=levels), dataset, notes=notes)


def _load(dataset: _StatisticsForm, **options: Any) -> tuple[dict[str, list[Any]], Any]:
    reader, own = _READERS[dataset.format]
    if dataset.text_encoding and dataset.format != "por":
        options["encoding"] = dataset.text_encoding.upper()
    with silenced(), _naming_encoding():
        return reader(io.BytesIO(dataset.content), output_format="dict", **own, **options)  # type: ignore[operator, no-any-return]


@contextmanager
def _naming_encoding() -> Iterator[None]:
    try:
        yield
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeError) and not re.search("encoding|character set", str(error)):
            raise
        raise InputError(
            f"Its text is in another encoding than it seemed. Name it, as in {option('encoding', 'cp1252')}."
        ) from None


def _dates(about: Any) -> dict[str, list[str]]:
    """The library knows only the commonest formats of dates, and would give the others as numbers."""
    formats = sorted(set(filter(None, about.original_variable_types.values())))
    found = {name: [own for own in formats if re.match(kind, own)] for name, kind in _DATE_FORMATS.items()}
    # It looks for some under their names alone, without the width.
    return {name: own + [text.rstrip(".0123456789") for text in own] for name, own in found.items()}


def _period_names(cells: list[Any], display: str | None) -> dict[Any, str]:
    """Stata counts months and quarters from the start of 1960."""
    steps, spelling = _PERIODS.get((display or "").replace("-", "")[:3], (0, ""))
    if not steps or not all(cell is None or cell % 1 == 0 for cell in cells):
        return {}
    periods = {cell: divmod(int(cell), steps) for cell in set(cells) - {None}}
    return {cell: spelling.format(1960 + years, step + 1) for cell, (years, step) in periods.items()}


def _value_labels(about: Any, source: Input) -> dict[str, dict[Any, str]]:
    """SAS keeps them in a catalog beside the data, under the names of the variables' formats."""
    catalog = source.beside(".sas7bcat") if source.format.title == "SAS" else None
    if catalog is None:
        return dict(about.variable_value_labels)
    with parsing("SAS catalog"), silenced():
        sets = pyreadstat.read_sas7bcat(io.BytesIO(catalog), output_format="dict")[1].value_labels
    by_format = {name.upper().rstrip("."): labels for name, labels in sets.items()}
    formats = about.original_variable_types.items()
    return {name: by_format.get((own or "").upper().rstrip(".0123456789"), {}) for name, own in formats}


def _without_codes(
    name: str, cells: list[Any], about: Any, labels: dict[Any, str]
) -> tuple[list[Any], list[str]]:
    """The cells with None for each missing value, and a note on any that the file does not declare."""
    distinct = set(cells) - {None}
    codes = {cell for cell in distinct if cell == "" or cell != cell}
    codes.update(about.missing_user_values.get(name, ()))
    for span in about.missing_ranges.get(name, ()):
        low, high = span["lo"], span["hi"]
        codes.update(cell for cell in distinct if isinstance(cell, type(low)) and low <= cell <= high)
    # Among measurements, 999 under the label "not measured" is none, whether or not that is declared.
    undeclared = [cell for cell in labels if cell in distinct - codes and _NO_ANSWER.fullmatch(labels[cell])]
    if distinct - codes <= set(labels):
        undeclared = []
    notes = [
        f"In {quoted(name)}, {label_text(cell)} is labelled {quoted(labels[cell])}, and was taken as missing."
        for cell in undeclared
    ]
    codes.update(undeclared)
    return [None if cell in codes else cell for cell in cells] if codes else cells, notes


def _level_names(cells: list[Any], labels: dict[Any, str], *, is_scale: bool) -> dict[Any, str]:
    """The label of each value, if all have one. A scale with labels at its ends alone stays numbers."""
    used = set(cells) - {None}
    if not used or not used <= set(labels) or (is_scale and len(used) > MOST_LEVELS):
        return {}
    names = {code: labels[code].strip() or label_text(code) for code in sorted(used)}
    counts = Counter(map(level_key, names.values()))
    return {
        code: name if counts[level_key(name)] == 1 else f"{name} ({label_text(code)})"
        for code, name in names.items()
    }


def write(output: Output, file: IO[bytes]) -> None:
    variables = _new_variables(output.sheet()) if output.form is None else _revised(output, output.form)
    _save_variables(variables, output.format, file)


def _revised(output: Output, dataset: _StatisticsForm) -> _Contents:
    """The input's variables with their gaps filled. Dates stay the numbers that the file stores."""
    by_name, about = _load(dataset, disable_datetime_conversion=True)
    columns = revised_columns(output, list(by_name.values()))
    if len(columns[0]) > len(next(iter(by_name.values()))):
        # New lines bring dates of their own, which the library turns into numbers.
        columns = revised_columns(output, list(_load(dataset, **_dates(about))[0].values()))
    for field, (name, originals) in enumerate(by_name.items()):
        if codes := dataset.codes.get(field):
            # A filled cell holds a label, and an untouched one its code.
            own = set(originals)
            columns[field] = [
                cell if cell is None or cell in own else codes.get(level_key(cell), cell)
                for cell in columns[field]
            ]
        by_name[name] = columns[field]
    return _Contents(by_name, about.column_names_to_labels, about)


def _new_variables(sheet: Sheet) -> _Contents:
    """A plain table. A name that the packages do not allow, such as "PM2.5", becomes the variable's label."""
    lines, width = iter(sheet.lines), sheet.shape[1]
    titles = [None if name is None else label_text(name) for name in (next(lines) if sheet.header else ())]
    titles += [None] * (width - len(titles))
    columns = zip(*([*line, *[None] * (width - len(line))] for line in lines), strict=True)
    names: dict[str, str] = {}
    for field, title in enumerate(titles):
        stem = name = _legal(title or f"v{field + 1}")
        while name.lower() in names:
            name, field = f"{stem[: _LONGEST_NAME - 8]}_{field + 1}", field + 1
        names[name.lower()] = name
    labels = {name: title for name, title in zip(names.values(), titles, strict=True) if title != name}
    return _Contents(dict(zip(names.values(), map(list, columns), strict=True)), labels)


def _save_variables(variables: _Contents, kind: Format, file: IO[bytes]) -> None:
    about = variables.about
    tags = _tags(variables) if about is not None and kind.name in ("dta", "sas7bdat") else {}
    cells = {
        name: _of_one_type(own, tags.get(name, ()), about, name) for name, own in variables.cells.items()
    }
    options = (
        {}
        if about is None
        else _details(about, kind.name, cells) | ({"missing_user_values": tags} if tags else {})
    )
    frame = pd.DataFrame({name: pd.Series(own, dtype=_frame_type(own)) for name, own in cells.items()})
    writer = getattr(pyreadstat, "write_xport" if kind.name == "xpt" else f"write_{kind.name}")
    with scratch_path() as path:
        try:
            writer(frame, str(path), column_labels=variables.labels, **options)
        except (pyreadstat.PyreadstatError, pyreadstat.ReadstatError) as error:
            raise InputError(
                f"A file of {kind.title} cannot hold this table ({error}). Write it as .csv or .parquet."
            ) from None
        file.write(path.read_bytes())


def _legal(title: str) -> str:
    plain = "".join(sign for sign in unicodedata.normalize("NFKD", title) if not unicodedata.combining(sign))
    name = re.sub(r"[^A-Za-z0-9_]+", "_", plain).strip("_")
    is_free = name[:1].isalpha() and name.lower() not in _RESERVED and not re.fullmatch(r"str\d+", name)
    return (name if is_free else f"v_{name}")[:_LONGEST_NAME].rstrip("_")


def _tags(variables: _Contents) -> dict[str, list[str]]:
    """The missing values .a to .z that each variable of numbers has, or has a label for."""
    about, tags = variables.about, {}
    for name, kind in about.readstat_variable_types.items():
        own = [*about.missing_user_values.get(name, ()), *about.variable_value_labels.get(name, ())]
        if kind != "string" and (letters := sorted({tag for tag in own if isinstance(tag, str)})):
            tags[name] = letters
    return tags


def _of_one_type(cells: list[Any], tags: Any, about: Any, name: str) -> list[Any]:
    """The library would write a column of mixed types as text, and cut integers to 32 bits."""
    stored = "" if about is None else about.readstat_variable_types[name]
    values = [cell for cell in cells if cell is not None and cell not in tags]
    types = set(map(type, values))
    if types <= {bool, int, float} and stored != "string":
        is_whole = float not in types or stored.startswith("int")
        is_whole = is_whole and all(abs(cell) <= _LARGEST_WHOLE and cell % 1 == 0 for cell in values)
        if all(float(cell) == cell for cell in values if type(cell) is int):
            number = int if is_whole and stored not in ("double", "float") else float
            return [cell if cell is None or cell in tags else number(cell) for cell in cells]
    if types == {date, datetime}:
        return [datetime.combine(cell, time()) if type(cell) is date else cell for cell in cells]
    if types in ({date}, {datetime}, {time}) and not any(getattr(cell, "tzinfo", None) for cell in values):
        return cells
    return ["" if cell is None else label_text(cell) for cell in cells]


def _frame_type(cells: list[Any]) -> Any:
    return float if all(cell is None for cell in cells) else object


def _details(about: Any, kind: str, cells: dict[str, list[Any]]) -> dict[str, Any]:
    """The arguments that give a file its labels, formats and missing codes back."""

    def known(values: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if value and value not in ("unknown", -1)}

    # A text's format states its width, which the library works out itself.
    types = about.readstat_variable_types
    formats = {name: own for name, own in about.original_variable_types.items() if types[name] != "string"}
    details = {"file_label": about.file_label or "", "variable_format": known(formats)}
    if kind in ("xpt", "sas7bdat"):
        return details | {
            "table_name": about.table_name,
            "variable_format": known(about.original_variable_types),
            "variable_informat": known(about.original_variable_informats),
        }
    details["variable_value_labels"] = {
        name: {_typed_like(code, cells[name]): label for code, label in labels.items()}
        for name, labels in about.variable_value_labels.items()
    }
    if kind == "sav":
        details |= {
            "note": about.notes or None,
            "missing_ranges": about.missing_ranges,
            "variable_display_width": known(about.variable_display_width),
            "variable_measure": known(about.variable_measure),
        }
    return details


def _typed_like(code: Any, cells: list[Any]) -> Any:
    is_whole = type(next((cell for cell in cells if isinstance(cell, int | float)), None)) is int
    return int(code) if is_whole and isinstance(code, float) else code


CODEC = Codec(read, write)
