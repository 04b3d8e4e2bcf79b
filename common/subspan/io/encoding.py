"""Detecting the encoding of a text file."""

import codecs
import re

from subspan.data.labels import quoted
from subspan.errors import InputError
from subspan.wording import option

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "big5"]
_ENOUGH_WORDS = 50  # This is empirical. With fewer words, the detector often confuses code pages.
_WESTERN = re.compile(r"[\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž\xa0€£°µ–—‘’“”«»§©®±·‰×…]|[²³](?![a-z])")


def find_encoding(content: bytes, declared: str | None) -> tuple[str, bytes]:
    """Return an encoding that decodes all of `content`, and its byte-order mark if it has one."""
    mark = next((mark for mark in _MARKS if content.startswith(mark)), b"")
    encoding = _MARKS.get(mark) or declared or _unmarked_utf16(content[:4096]) or "utf-8"
    try:
        content.decode(encoding)
    except UnicodeError as error:
        if mark or declared or encoding != "utf-8" or _is_partly_utf8(content):
            line = content.count(b"\n", 0, error.start if isinstance(error, UnicodeDecodeError) else 0) + 1
            raise InputError(
                f"Line {line} is not valid {encoding} text. "
                f"Save the file as UTF-8, or give {option('encoding')}."
            ) from None
        return _code_page(content), b""
    return encoding, mark


def encoding_warnings(content: bytes, encoding: str, declared: str | None) -> tuple[str, ...]:
    """Return a warning if `encoding` is a guessed code page and the guess could well be wrong.

    Western European accents are trusted, unless their bytes are also common letters in cp1250.
    """
    if declared or encoding.startswith("utf") or not (sample := _sample(content)):
        return ()
    words = sample.split()
    if encoding == "cp1252" and _is_western(sample):
        words = [word for word in words if re.search(rb"[\xec\xf2\xf9\xe8\xf8\xe6\xf5\xfb\xf0\xfe]", word)]
        words = words if re.search(rb"[\x8a\x8e\x9a\x9e\xfd]", sample) else []
    elif len(words) >= _ENOUGH_WORDS:
        words = []
    if not words:
        return ()
    example = quoted(max(words, key=len).decode(encoding, errors="replace"))
    others = [other for other in (*_detected(sample), "cp1250", "cp1251") if other != encoding]
    return (
        f"The file is not UTF-8, and has too few words to detect its encoding. It was read as {encoding}, "
        f"which gives {example}. If that is wrong, name another, as in {option('encoding', others[0])}.",
    )


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_partly_utf8(content: bytes) -> bool:
    text = content[: 2**20].decode(errors="replace")
    invalid = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", errors="ignore")) - invalid > 2 * invalid


def _sample(content: bytes) -> bytes:
    """Return the distinct non-ASCII words. The many numbers in a table would hide the language."""
    words = dict.fromkeys(re.findall(rb"[^\x00-\x2c;]+", content[: 2**22]))
    return b" ".join(word for word in words if not word.isascii())[:20_000]


def _is_western(sample: bytes) -> bool:
    western = sample.decode("cp1252", errors="replace")
    return not _WESTERN.sub("", western) and not re.search(r"[À-ÿ]{4}", western)


def _is_cyrillic(sample: bytes) -> bool:
    """Return whether cp1251 gives capitalised words with a plausible proportion of vowels."""
    words = sample.decode("cp1251", errors="replace").split()
    letters = re.findall(r"[^\W\d_a-zA-Z]|\ufffd", "".join(words))
    vowels = sum(letter.lower() in "аеёиоуыэюяіїє" for letter in letters) / max(1, len(letters))
    are_words = all(re.fullmatch(r"[^a-zA-Z\ufffd]+", word) and word.istitle() for word in words)
    return are_words and 0.25 <= vowels <= 0.6


def _code_page(content: bytes) -> str:
    sample = _sample(content)
    if _is_western(sample):
        candidates = ["cp1252"]
    else:
        # The detector relies on letter frequencies, which one or two words cannot show.
        candidates = ["cp1251"] * _is_cyrillic(sample) + [*_detected(sample), "cp1252"]
    for encoding in candidates:
        try:
            content.decode(encoding)
        except UnicodeError:
            continue
        return encoding
    raise InputError(
        "The file is not a table in a known format or encoding. "
        f"Save it as UTF-8 CSV, or give {option('encoding')}."
    )


def _detected(sample: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    return [match.encoding for match in from_bytes(sample, cp_isolation=["cp1252", *_CODE_PAGES])]
