"""Numbers as people write them: decimal commas, thousands separators, flags, limits and words for a gap."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.missing_codes import CodeAdvice
from subspan.errors import InputError
from subspan.io.options import ReadOptions
from subspan.io.tables.table import Table
from subspan.wording import option

CODE_ADVICE = CodeAdvice(
    to_keep=lambda code: f"give {option('sentinels', False)}",
    to_drop=lambda code: f"give {option('missing', code)}",
)
GAP_WORDS = (
    *("na", "n/a", "n.a.", "n.a", "nan", "-nan", "#n/a", "#na", "<na>", "null", "none", "\\n", "missing"),
    *("-", "—", ".", "?", ":", "*"),
)
# A run of one mark is a gap too, and so is a bare note of the UK's statistics: [x] unavailable, [c] secret.
_GAP_MARKS = r"^(-+|\.+|\*+|/{3,}|\[[cuwxz]\])$"
_CHUNK = 2**17  # cells at a time, which keeps the working arrays in the cache
_EXPONENTIAL = r"^[+-]?\d+(\.\d*)?[eE][+-]?\d+$"
_INFINITE = r"^[+-]?(inf|infinity|∞)$"
# Thousands come in threes, or as in India: 12,34,567.
_STYLES = {
    ".": r"^[+-]?((\d+|[1-9]\d{0,2}([, '’]\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+)([eE][+-]?\d+)?$",
    ",": r"^[+-]?((\d+|[1-9]\d{0,2}([. '’]\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?$",
}
# Eurostat's letters, a letter in brackets, or stars. "k" and "m" would be multipliers, and are left out.
_FLAG = r"([\d:])(?: [bcdefinprsuz]{1,3}| ?[(\[][a-z][)\]]| ?\*{1,3}| @[a-z])$"
_LIMIT = r"^(?:[<>]=?|≤|≥) ?"


class NotNumericError(InputError):
    """A cell that should hold a number holds text. `at` is its place among the cells that were read."""

    at = 0


@dataclass(frozen=True)
class Scan:
    """What sort of cell each text is, before the decimal mark is known.

    Attributes:
        bare: The text without a flag, the sign of a limit, or spaces between its thousands.
        point: Whether it is a number if the decimal mark is a point; likewise `comma`. It may be both.
        marked: Whether it has a point or a comma.
        side: -1 for "<0.5", 1 for ">200", and otherwise 0.
    """

    bare: Any
    point: Booleans
    comma: Booleans
    marked: Booleans
    gap: Booleans
    flagged: Booleans
    side: Integers

    @property
    def words(self) -> Booleans:
        return ~(self.point | self.comma | self.gap)

    def take(self, places: Integers) -> "Scan":
        return Scan(self.bare.take(places), *(getattr(self, part.name)[places] for part in fields(self)[1:]))


class Numbers(NamedTuple):
    """Values with NaN for a gap. Where `side` is not 0 the value is a limit. `decimal` is None if unseen."""

    values: Floats
    side: Integers
    decimal: str | None
    notes: tuple[str, ...]


def scan(texts: Any, options: ReadOptions, wanted: Booleans | None = None) -> Scan:
    """Sort an Arrow array of texts, or the `wanted` ones. The others count as gaps."""
    point, comma, marked, gap, flagged = np.zeros((5, len(texts)), bool)
    side = np.zeros(len(texts), np.int8)
    for start in range(0, len(texts), _CHUNK):
        part = slice(start, start + _CHUNK)
        point[part], comma[part], marked[part] = _simple(texts[part])
    if wanted is not None:
        point, comma, gap = point & wanted, comma & wanted, ~wanted
    rest = ~(point | comma | gap)
    if rest.any():
        point[rest] = _matches(others := texts.filter(rest), _EXPONENTIAL)
        marked[rest] = dotted = _matches(others, r"\.")
        comma[rest] = point[rest] & ~dotted
        rest &= ~point
    if not rest.any():
        return Scan(texts, point, comma, marked, gap, flagged, side)
    # What is left is mostly a few words that repeat, so each spelling is looked at once.
    encoded = texts.filter(rest).dictionary_encode()
    spelling, written = encoded.indices.to_numpy(), _normalized(encoded.dictionary)
    unflagged = pc.replace_substring_regex(written, _FLAG, r"\1")
    codes = pa.array([*GAP_WORDS, *missing_codes(options, encoded.dictionary)], pa.large_string())
    is_gap = _among(written, codes) | _among(unflagged, codes) | _matches(written, _GAP_MARKS)
    bare = pc.replace_substring_regex(unflagged, _LIMIT, "")
    bare = pc.replace_substring_regex(bare, r"^(?:\(([\d., ]+)\)|(\d[\d., ]*)-)$", r"-\1\2")
    fits = [_matches(bare, _STYLES[mark]) & ~is_gap for mark in ".,"]
    is_number = fits[0] | fits[1]
    point[rest], comma[rest], gap[rest] = fits[0][spelling], fits[1][spelling], is_gap[spelling]
    if is_number.any():
        marked[rest] = _matches(bare, "[.,]")[spelling]
        flagged[rest] = (_matches(written, _FLAG) & is_number)[spelling]
        side[rest] = ((_matches(written, "^[>≥]") * 1 - _matches(written, "^[<≤]")) * is_number)[spelling]
        bare = pc.replace_substring_regex(bare, "[ '’]", "")
        texts = pc.replace_with_mask(texts, pa.array(rest), bare.take(encoded.indices))
    return Scan(texts, point, comma, marked, gap, flagged, side)


def read_numbers(
    found: Scan,
    chosen: Booleans,
    typed: Booleans,
    table: Table,
    options: ReadOptions,
    name: Callable[[int], str],
) -> Numbers:
    """The values of the `chosen` cells, of which the file stores those that are `typed` as numbers.

    `name(k)` quotes cell k and says where it is.
    """
    if (words := found.words & chosen).any():
        at = int(np.argmax(words))
        is_infinite = _matches(_normalized(found.bare[at : at + 1]), _INFINITE)[0]
        error = NotNumericError(f"{name(at)} is {'infinite' if is_infinite else 'not a number'}.")
        error.at = at
        raise error
    held = chosen & ~found.gap
    spelled = held & ~typed
    decimal = options.decimal or _decimal_mark(table, found, spelled, options, name)
    if (misfits := spelled & ~(found.comma if decimal == "," else found.point)).any():
        raise InputError(
            f"{name(int(np.argmax(misfits)))} does not have the decimal mark {decimal!r}. "
            "Use one mark throughout."
        )
    values = np.full(len(chosen), np.nan)
    _convert(found, spelled, decimal or ".", values)
    _convert(found, held & typed, ".", values)
    if options.missing:
        values[is_missing_code(values, options, table.texts) & (found.side == 0)] = np.nan
    if np.isinf(values).any():
        raise InputError(f"{name(int(np.argmax(np.isinf(values))))} is infinite or too large. Correct it.")
    notes = []
    if (flagged := found.flagged & chosen).any():
        notes.append(
            f"Values with a flag, such as {name(int(np.argmax(flagged)))}, were read as plain numbers "
            f"({flagged.sum():,} in all). They keep their flags in the result."
        )
    return Numbers(values, found.side * chosen, decimal, tuple(notes))


def glance(texts: Any, options: ReadOptions) -> tuple[Floats, Booleans]:
    """Each text's value in whichever style fits it, or NaN; and which are words, not numbers or gaps."""
    found, values = scan(texts, options), np.full(len(texts), np.nan)
    # 1,234 and 1.234 are both taken for fractions here, since only whole numbers are taken for labels.
    by_comma = found.comma & ~(found.point & _matches(found.bare, r"^[^,]*$"))
    _convert(found, found.point & ~by_comma, ".", values)
    _convert(found, by_comma, ",", values)
    values[is_missing_code(values, options, texts) | ~(np.abs(values) < 1e150)] = np.nan
    return values, found.words & ~_matches(pc.utf8_lower(texts), _INFINITE)


def usual_mark(table: Table) -> str:
    """The decimal mark for a column of whole numbers: that of the file's other numbers, or of its dialect."""
    if table.delimiter != ",":
        texts = table.texts[:100_000]
        points, commas = (_matches(texts, rf"^-?\d+[{mark}](\d\d?|\d{{4,}})$").sum() for mark in ".,")
        if points != commas:
            return "." if points > commas else ","
    return "," if table.delimiter == ";" else "."


def is_missing_code(values: Floats, options: ReadOptions, written: Any = None) -> Booleans:
    """Which values equal a numeric code of `options.missing`: -999 stands for -999.0 too."""
    found = np.zeros(values.shape, dtype=bool)
    for code in missing_codes(options, written):
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            number = float(code.replace(",", "."))
            found |= (values == number) | (values == float(np.float32(number)))
    return found


def missing_codes(options: ReadOptions, written: Any) -> list[str]:
    """The user's codes, in lower case. A comma parts them, unless the whole is a cell: -999,9."""
    codes = []
    for code in options.missing:
        is_cell = "," in code and written is not None and pc.any(pc.equal(written, code)).as_py()
        codes += [code] if is_cell else code.split(",")
    return [code.strip().lower() for code in codes]


def _normalized(written: Any) -> Any:
    texts = pc.utf8_lower(written)
    if pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        return texts
    # Superscripts are footnote marks, which must not become digits.
    texts = pc.replace_substring_regex(texts, r"\p{No}", "^")
    return pc.replace_substring_regex(pc.utf8_normalize(texts, "NFKC"), "[−–]", "-")


def _matches(texts: Any, pattern: str) -> Booleans:
    return np.array(pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False))


def _among(texts: Any, codes: Any) -> Booleans:
    return np.asarray(pc.is_in(texts, codes).to_numpy(zero_copy_only=False))


def _simple(texts: Any) -> tuple[Booleans, Booleans, Booleans]:
    """`point`, `comma` and `marked` for digits with at most a minus and one mark, which most cells are.

    Counting bytes is several times as quick as a regular expression.
    """
    _, offsets, content = texts.cast(pa.large_string()).buffers()
    edges = np.frombuffer(offsets, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    # The padding keeps a look past the last cell inside the array.
    data = np.append(np.frombuffer(content or b"", np.uint8)[edges[0] : edges[-1]], np.zeros(4, np.uint8))
    starts, ends = edges[:-1] - edges[0], edges[1:] - edges[0]
    starts += data[starts] == ord("-")
    is_other = data - np.uint8(ord("0")) > 9
    counts = np.append(0, np.cumsum(is_other, dtype=np.int32))
    others = counts[ends] - counts[starts]
    is_simple = (ends > starts) & (others <= 1) & ~is_other[starts] & ~is_other[ends - 1]
    marked = is_simple & (others == 1)
    places = np.flatnonzero(is_other)[np.where(marked, counts[starts], 0)]
    has_point, has_comma = (marked & (data[places] == ord(mark)) for mark in ".,")
    # The mark of 1.234 or 12,345 could part thousands.
    either = (
        (has_point | has_comma) & (ends - places == 4) & (places - starts <= 3) & (data[starts] != ord("0"))
    )
    either |= is_simple & ~marked
    return has_point | either, has_comma | either, marked


def _convert(found: Scan, chosen: Booleans, decimal: str, values: Floats) -> None:
    for start in range(0, len(chosen), _CHUNK):
        part = slice(start, start + _CHUNK)
        if not chosen[part].any():
            continue
        texts = found.bare[part].filter(chosen[part])
        if decimal == ",":
            texts = pc.replace_substring(pc.replace_substring(texts, ".", ""), ",", ".")
        elif (np.frombuffer(texts.buffers()[2], np.uint8) == ord(",")).any():
            texts = pc.replace_substring(texts, ",", "")
        values[part][chosen[part]] = pc.cast(texts, pa.float64()).to_numpy()


def _decimal_mark(
    table: Table, found: Scan, spelled: Booleans, options: ReadOptions, name: Callable[[int], str]
) -> str | None:
    marked = found.marked & spelled
    if not marked.any():
        return None
    points, commas = (np.count_nonzero(marked & ~other) for other in (found.comma, found.point))
    if table.delimiter == "," and not (options.guess and commas):
        return "."
    # These are like 1.234 or 1,234. Only the other cells can tell what they mean.
    either = marked & found.point & found.comma
    if (points or commas) and (options.guess or not either.any()):
        return "." if points >= commas else ","
    has_commas = _matches(found.bare.filter(either), ",")
    if table.source == "records" and not has_commas.any():
        return "."
    usual = "," if table.delimiter == ";" else "."
    is_usual = (has_commas == (usual == ",")).all() and (marked == spelled).all()
    if options.guess and table.source != "records" and is_usual:
        return usual
    raise InputError(
        f"{name(int(np.argmax(either)))} is ambiguous: its mark could be a decimal mark or a thousands "
        f"separator. Name the decimal mark with {option('decimal', '.')} or {option('decimal', ',')}"
    )
