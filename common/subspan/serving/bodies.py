"""Reads request bodies for both servers. Their size is limited as they arrive, and they stay in memory."""

import asyncio
import json
import logging
import re
from collections.abc import AsyncIterator
from typing import Any, NamedTuple, TypeVar
from urllib.parse import parse_qsl

from pydantic import BaseModel, ValidationError
from python_multipart.multipart import FormParser, parse_options_header

from subspan.errors import InputError, LimitError
from subspan.io.limits import parse_json
from subspan.protocol.problems import RefusedError
from subspan.settings import explain

_Model = TypeVar("_Model", bound=BaseModel)
_SILENCE_SECONDS = 60
_MOST_PARTS = 100
# The start of a \u escape for a surrogate, in any of the encodings that JSON allows.
_SURROGATE = re.compile(rb"\\\0*u\0*[dD]")
# The form parser's log lines quote bytes of the body. This logger is outside the tree, so no handler sees it.
_NOWHERE = logging.Logger("subspan.forms", logging.CRITICAL)


class Upload(NamedTuple):
    name: str
    content: bytes


class Form(NamedTuple):
    fields: dict[str, str]
    files: dict[str, Upload]


async def read_body(chunks: AsyncIterator[bytes], declared: str | None, limit: int, fix: str) -> bytes:
    """Collect a body of at most `limit` bytes. `declared` is its Content-Length, and `fix` advises on a
    body that is too large.
    """
    too_large = LimitError(f"The request is larger than the limit of {limit:,} bytes. {fix}")
    if declared and int(declared) > limit:
        raise too_large
    parts, size = [], 0
    try:
        async with asyncio.timeout(_SILENCE_SECONDS) as deadline:
            async for chunk in chunks:
                size += len(chunk)
                if size > limit:
                    raise too_large
                parts.append(chunk)
                deadline.reschedule(asyncio.get_running_loop().time() + _SILENCE_SECONDS)
    except TimeoutError:
        raise RefusedError(408, "stalled", "The request's body stopped arriving. Send it again.") from None
    return b"".join(parts)


def validate(model: type[_Model], fields: Any) -> _Model:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise InputError(f"Correct the request: {explain(error)}.") from None


def parse_model(model: type[_Model], body: bytes) -> _Model:
    """Parse JSON whatever the Content-Type says, since `curl -d` labels its body as a form."""
    fields = parse_json(body) if body.strip() else {}
    if _SURROGATE.search(body):
        try:
            json.dumps(fields, ensure_ascii=False).encode()
        except UnicodeError:
            raise InputError("The JSON has a \\u escape for half a character. Correct that text.") from None
    return validate(model, fields)


def is_multipart(content_type: str) -> bool:
    return content_type.lower().startswith("multipart/form-data")


def parse_form(body: bytes, content_type: str, most_parts: int = _MOST_PARTS) -> Form:
    """Parse a form without the temporary files that a web framework would make. Empty fields are dropped."""
    form = Form({}, {})
    try:
        if is_multipart(content_type):
            parts = _parts(body, content_type, most_parts)
        else:
            parts = list(parse_qsl(body.decode(), max_num_fields=most_parts))
    except ValueError:
        raise InputError("The form is damaged. Send it as `curl -F file=@target.csv` does.") from None
    for name, part in parts:
        if name in form.fields or name in form.files:
            raise InputError(f"The form has {name[:60]!r} twice. Send it once.")
        if isinstance(part, Upload):
            if part.name or part.content:
                form.files[name] = part
        elif part:
            form.fields[name] = part
    return form


def _parts(body: bytes, content_type: str, most_parts: int) -> list[tuple[str, str | Upload]]:
    parts: list[tuple[str, str | Upload]] = []
    ended: list[bool] = []

    def add(name: bytes | None, part: str | Upload) -> None:
        parts.append((_text(name), part))
        if len(parts) > most_parts:
            raise ValueError

    def add_file(file: Any) -> None:
        add(file.field_name, Upload(_text(file.file_name), file.file_object.getvalue()))

    parser = FormParser(
        "multipart/form-data",
        on_field=lambda field: add(field.field_name, _text(field.value)),
        on_file=add_file,
        on_end=lambda: ended.append(True),
        boundary=parse_options_header(content_type)[1].get(b"boundary"),
        config={"MAX_MEMORY_FILE_SIZE": len(body) + 1},
    )
    for reader in filter(None, (parser, parser.parser)):
        reader.logger = _NOWHERE
    parser.write(body)
    if not ended:
        raise ValueError
    return parts


def _text(raw: bytes | None) -> str:
    return (raw or b"").decode(errors="replace")
