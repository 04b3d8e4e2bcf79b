"""Encode and decode summaries and representations, as safetensors files with one JSON document as metadata.

The same object always gives the same bytes, so a digest can stand for it. Reading runs no code and refuses
anything that the format does not name, so a file holds only what `subspan inspect` shows.
"""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import safetensors
import safetensors.numpy
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from subspan.errors import InputError
from subspan.integration.representation import Representation
from subspan.io.subspace_documents import (
    FORMAT,
    USE_ORIGINAL,
    RepresentationDocument,
    Strict,
    SummaryDocument,
    split,
)
from subspan.settings import explain
from subspan.source.summary import Summary

_LENGTH_BYTES = 8


class _Tensor(Strict):
    dtype: Literal["F64"]
    shape: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1, max_length=2)]
    data_offsets: tuple[int, int]


class _Metadata(Strict):
    subspan: str


class _Container(BaseModel):
    """The header of a safetensors file: its metadata, and one entry for each array."""

    model_config = ConfigDict(extra="allow", strict=True)

    __pydantic_extra__: dict[str, _Tensor] = Field(init=False)
    metadata: _Metadata = Field(alias="__metadata__")


class _FileVersion(BaseModel):
    format: Annotated[int, Field(strict=True, ge=1)]


class _FileKind(BaseModel):
    kind: Literal["summary", "representation"]


def encode(content: Summary | Representation, format: int | None = None) -> bytes:
    """Return the file's bytes. By default they are in the oldest format that loses nothing."""
    if not isinstance(content, Summary | Representation):
        raise InputError(
            f"A {type(content).__name__} cannot be saved: give a Summary or a Representation. "
            "To write a completed matrix, use subspan.write."
        )
    if format not in (None, *range(1, FORMAT + 1)):
        raise InputError(f"There is no format {format!r}. Give a number from 1 to {FORMAT}, or none.")
    try:
        fields, arrays = split(content, format)
        text = json.dumps(fields, ensure_ascii=False, sort_keys=True, separators=(",", ":"))
        text.encode()
    except ValidationError as error:
        raise InputError(f"This cannot be saved ({explain(error)}). Correct that field.") from None
    except UnicodeEncodeError:
        raise InputError("A label or name is not valid Unicode text. Correct it in the data.") from None
    tensors = {name: np.ascontiguousarray(array, dtype="<f8") for name, array in arrays.items()}
    # We use one metadata key, because safetensors orders several keys differently from run to run.
    return safetensors.numpy.save(tensors, metadata={"subspan": text})


def as_format_1(data: bytes) -> bytes:
    """Convert a file's bytes for release 1, or raise `NeedsNewerFormatError` if it could not use them."""
    return data if format_of(data) == 1 else encode(decode(data), 1)


def format_of(data: bytes) -> int:
    return _header(data)[2]


def document_of(data: bytes) -> dict[str, Any]:
    """Return a file's JSON document, unchecked. Raise `InputError` if it has none, or a later format."""
    _, text, version = _header(data)
    if version > FORMAT:
        raise InputError(
            f"The file is in format {version}, and this Subspan reads up to format {FORMAT}. Upgrade Subspan."
        )
    return dict(json.loads(text))


def decode(data: bytes) -> Summary | Representation:
    """Read the summary or the representation in `data`. Raise `InputError` if it holds anything else."""
    header, text, _ = _header(data)
    if "imputer" in document_of(data):
        raise InputError("This is an imputer, not a summary or a representation. Use it with `--model`.")
    try:
        _Container.model_validate_json(header, strict=True)
        arrays = safetensors.numpy.load(bytes(data))
        if _FileKind.model_validate_json(text, strict=True).kind == "summary":
            return SummaryDocument.model_validate_json(text, strict=True).join(arrays)
        return RepresentationDocument.model_validate_json(text, strict=True).join(arrays)
    except safetensors.SafetensorError:
        raise InputError("The file is cut short or damaged. Copy it or make it again.") from None
    except ValidationError as error:
        raise InputError(f"The file is not well formed ({explain(error)[:300]}). {USE_ORIGINAL}") from None


def decode_summary(data: bytes) -> Summary:
    content = decode(data)
    if not isinstance(content, Summary):
        raise InputError("This is a representation, not a summary. Give a file from `subspan summarize`.")
    return content


def decode_representation(data: bytes) -> Representation:
    content = decode(data)
    if not isinstance(content, Representation):
        raise InputError("This is a summary, not a representation. Merge summaries with `subspan integrate`.")
    return content


def digest(data: bytes) -> str:
    """Return the SHA-256 of a file's bytes in hexadecimal, as `sha256sum` prints it."""
    return hashlib.sha256(data).hexdigest()


def read_bytes(path: Path) -> bytes:
    """Read a file, but stop after a few bytes if they show that it is some other, possibly huge, file."""
    try:
        with path.open("rb") as file:
            start = file.read(_LENGTH_BYTES + 1)
            return start + file.read() if start.endswith(b"{") else start
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def _header(data: bytes) -> tuple[bytes, str, int]:
    """Return the safetensors header, the JSON document in it, and that document's format."""
    length = int.from_bytes(data[:_LENGTH_BYTES], "little")
    header = data[_LENGTH_BYTES : _LENGTH_BYTES + length]
    try:
        text = json.loads(header)["__metadata__"]["subspan"]
        return header, text, _FileVersion.model_validate_json(text).format
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"This is not a Subspan summary or representation. {USE_ORIGINAL}") from None
