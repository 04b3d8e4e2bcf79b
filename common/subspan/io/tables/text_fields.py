"""Which fields of a wide table hold text rather than numbers, and whether each is coded or carried."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np

from subspan.arrays import Booleans, Integers
from subspan.data.annotations import Carried, CarryReason, Levels
from subspan.data.labels import label_text, quoted
from subspan.data.text_columns import Coded, code_text, level_key
from subspan.errors import InputError
from subspan.io.tables.fields import Fields
from subspan.io.tables.numbers import Scan, missing_codes
from subspan.io.tables.table import Kind
from subspan.wording import option

_QUANTITY = re.compile(r"(?P<money>[-+]?[$€£¥~≈] ?)?[-+]?\d[\d.,']*(?P<unit> ?[%‰€]| ?[^\W\d][^\d]{0,9})?")
_STEP = re.compile(r"\d\d?(?:\+|[a-cA-C])")  # of a scale whose other steps are numbers: "3+", "2b"
_MOST_STEPS = 12
_FEWEST_CODES = 10  # distinct words among numbers, before they are taken for codes rather than for slips


def stated_levels(fields: Fields, field: int) -> Levels | None:
    """The levels that the dictionary or the file declares. Declared numbers need no coding."""
    column = fields.declared.get(field)
    if column is not None and column.levels:
        is_numbered = all(re.fullmatch(r"-?\d+(\.\d+)?", level) for level in column.levels)
        return None if is_numbered else Levels(column.levels, column.kind == "ordinal")
    return None if column is not None and column.kind == "continuous" else fields.table.levels.get(field)


def read_text(fields: Fields, field: int, cells: Integers, rows: Integers, found: Scan, height: int) -> Any:
    """A field with words in it, as `Coded` or `Carried`; or None, if it is a column of numbers with slips.

    `cells` are its cells that are not blank, `rows` their rows, and `found` their scan.
    """
    column, levels = fields.declared.get(field), stated_levels(fields, field)
    kind = column.kind if column else None
    if levels is None and (kind == "continuous" or (column and column.levels) or not fields.options.guess):
        return None
    # Cells that are spelled alike share one string, whose hash is then worked out once.
    encoded = fields.table.texts.take(cells).dictionary_encode()
    texts = np.array(encoded.dictionary.to_pylist(), object)[encoded.indices.to_numpy()]
    held = ~_gaps(fields, texts, found, levels)
    spelled = np.full(height, None, object)
    spelled[rows[held]] = texts[held]
    if levels is not None:
        return _typed(
            fields, cells, texts, _as_stated(fields, field, texts[held], cells[held], spelled, levels)
        )
    read = code_text(fields.title(field), spelled.tolist(), force=kind is not None)
    words, numbers = (
        Counter(texts[found.words]),
        Counter(texts[~found.words & ~found.gap & (found.side == 0)]),
    )
    if kind is None and not _is_text(words, numbers, found, is_coded=isinstance(read, Coded)):
        is_codes = len(words) >= _FEWEST_CODES and words.total() > 0.1 * len(texts)
        if not is_codes or _are_quantities(words) or any(re.search(r"\d[.,]\d", text) for text in numbers):
            return None
        return Carried(fields.title(field), CarryReason.CODES, spelled)
    return _typed(fields, cells, texts, read) if isinstance(read, Coded) else read


def cure_for_text(fields: Fields, field: int, text: str, words: Booleans) -> str:
    """What to do about `text` in a column of numbers. `words` says which of the column's cells are such."""
    ignore = f"leave the column out with {fields.ignoring([field])}"
    if text == fields.name(field):
        return "If the header is repeated there, as in files that were joined, delete that line."
    if not fields.options.guess:
        return f"Correct it, declare the column's levels in the dictionary, or {ignore}."
    # To call a level or a quantity missing would overwrite it, here and in every other column.
    elsewhere = (column for other, column in fields.sampled.items() if other != field and column.is_text)
    is_level = any(text.lower() in {cell.lower() for cell in column.texts} for column in elsewhere)
    if is_level or words.all() or re.match(r"[^#]*\d", text) or len(text) > 30:
        return f"Write plain numbers there, declare the column's kind in a dictionary, or {ignore}."
    missing = option("missing", [*fields.options.missing, text])
    return f"Correct it, give {missing} if it means that nothing was measured, or {ignore}."


def _is_text(words: Counter[str], numbers: Counter[str], found: Scan, *, is_coded: bool) -> bool:
    if not words:
        # Limits on both sides and no number between them are classes: "<65" and ">=65".
        return not numbers and found.side.min() < 0 < found.side.max()
    are_whole = all(text.isdecimal() for text in numbers)
    if (
        numbers
        and are_whole
        and len(words) + len(numbers) <= _MOST_STEPS
        and all(map(_STEP.fullmatch, words))
    ):
        return True
    if _are_quantities(words):
        # A few doses that recur, such as "10 mg", are levels. Shares and prices never are.
        return is_coded and not numbers and not any(re.search("[%‰$€£¥~≈]", text) for text in words)
    return words.total() > numbers.total() and len(words) >= len(numbers) and (are_whole or len(words) > 2)


def _are_quantities(words: Counter[str]) -> bool:
    """Whether most are numbers with one and the same unit."""
    some = [_QUANTITY.fullmatch(text) for text, _ in zip(words, range(200), strict=False)]
    units = Counter((match["money"] or "").strip("-+ ") + (match["unit"] or "") for match in some if match)
    return bool(units) and max(units.values()) > 0.8 * len(some)


def _gaps(fields: Fields, texts: Any, found: Scan, levels: Levels | None) -> Any:
    """Among words, "none" is an answer, "-" is the opposite of "+", and "NA" may be North America."""
    others = set(texts[~found.gap])
    answers = {"none"} | ({"-", "--"} if "+" in others else set())
    if len(others) > 1 and all(re.fullmatch("[A-Z]{2}", text) for text in others):
        numbers = (column.texts for column in fields.sampled.values() if not column.is_text)
        answers |= set() if any("NA" in column for column in numbers) else {"na"}
    if levels is not None:
        answers = set(map(level_key, levels.names))
    codes = set(missing_codes(fields.options, None))
    gaps = {text for text in set(texts[found.gap]) if text.lower() not in answers}
    gaps |= {text for text in set(texts) if text.lower() in codes} if codes else set()
    return np.fromiter(map(gaps.__contains__, texts), bool, len(texts))


def _as_stated(
    fields: Fields, field: int, texts: Any, cells: Integers, spelled: Any, levels: Levels
) -> Coded:
    places = {level_key(name): place for place, name in enumerate(levels.names)}
    names: list[Hashable] = list(levels.names)
    codes: dict[str | None, float] = {None: np.nan}
    for text, _ in reversed(Counter(texts).most_common()):
        place = places.get(level_key(text), places.get(text.removesuffix(".0")))
        if place is None:
            line = fields.table.place(int(fields.table.lines[cells[np.argmax(texts == text)]]))
            listed = ", ".join(quoted(label_text(name)) for name in levels.names[:12])
            raise InputError(
                f"{quoted(text)} in column {quoted(fields.title(field))} ({line}) is none of its declared "
                f"levels: {listed}. Correct it, declare it, or name it with {option('missing')}."
            )
        codes[text], names[place] = place, text
    values = np.fromiter(map(codes.__getitem__, spelled), float, len(spelled))
    return Coded(values, Levels(tuple(names), levels.ordered))


def _typed(fields: Fields, cells: Integers, texts: Any, coded: Coded) -> Coded:
    """Levels of the type that the file gave them, so that a gap among booleans is filled with one."""
    kinds = fields.table.kinds[cells]
    if not np.isin(kinds, [Kind.NUMBER, Kind.OTHER]).any():
        return coded
    examples = dict(zip(texts, cells.tolist(), strict=True))
    typed = dict(zip(examples, fields.table.values(np.array(list(examples.values()))), strict=True))
    names = tuple(
        value if isinstance(value := typed.get(name), int | float) else name for name in coded.levels.names
    )
    return Coded(coded.values, coded.levels._replace(names=names))
