"""Reads the target, the options and the dictionary from an uploaded form."""

from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

from pydantic import BaseModel

from subspan.data.axes import Axes
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.io.dictionary import parse_dictionary
from subspan.io.formats.images import IN_COLOUR
from subspan.io.options import ReadOptions
from subspan.io.reading import one_matrix, read_bytes
from subspan.protocol.completion_schemas import FILE_FIELDS
from subspan.serving.bodies import Form, validate
from subspan.settings import Column, Settings

_Options = TypeVar("_Options", bound=BaseModel)
_NOT_IMAGES = "The file is an image, but this study's data has labelled rows or columns. Choose another file."


class Uploaded(NamedTuple, Generic[_Options]):
    target: Observations
    options: _Options
    dictionary: dict[str, Column] | None


def read_upload(form: Form, model: type[_Options], settings: Settings, axes: Axes) -> Uploaded[_Options]:
    """Read a form's file for a study with these `settings` and `axes`. `model` validates its other fields."""
    if "file" not in form.files or form.files.keys() - FILE_FIELDS.keys():
        raise InputError('Send the target in the field "file", as `curl -F file=@target.csv` does.')
    for name in form.fields.keys() & FILE_FIELDS.keys():
        raise InputError(f'The field "{name}" takes a file. Send it as `curl -F {name}=@FILE` does.')
    reading = {name: text for name, text in form.fields.items() if name in ReadOptions.model_fields}
    options = validate(model, {name: form.fields[name] for name in form.fields.keys() - reading})
    upload, mask, described = (form.files.get(name) for name in FILE_FIELDS)
    assert upload is not None
    dictionary = parse_dictionary(described.content, described.name) if described else None
    takes_images = not any(axis.labels for axis in axes.values())
    try:
        data = read_bytes(
            upload.content,
            upload.name,
            validate(ReadOptions, reading),
            mask=mask.content if mask else None,
            settings=with_dictionary(settings, dictionary),
        )
    except InputError as error:
        if IN_COLOUR in str(error) and not takes_images:
            raise InputError(_NOT_IMAGES) from None
        raise
    target = one_matrix(data)
    is_resized = any(axis.size != target.shape[side == "columns"] for side, axis in axes.items())
    if target.grid and is_resized and not takes_images and settings.grid == "none":
        raise InputError(_NOT_IMAGES)
    return Uploaded(target, options, dictionary)


def with_dictionary(settings: Settings, dictionary: Mapping[str, Column] | None) -> Settings:
    """Return a study's settings with the caller's column descriptions added to its dictionary."""
    return settings.model_copy(update={"columns": {**(settings.columns or {}), **(dictionary or {})} or None})
