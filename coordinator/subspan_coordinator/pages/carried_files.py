"""Files that a page carries in hidden fields to its next request, so that the coordinator stores nothing.

The file of the field "file" travels in "carried.file" as base 64, and its name in "carried-name.file".
"""

from base64 import b64decode, b64encode

from subspan.errors import InputError
from subspan.serving.bodies import Form, Upload

_CONTENT, _NAME = "carried.", "carried-name."


def hidden_fields(files: dict[str, Upload]) -> dict[str, str]:
    contents = {_CONTENT + field: b64encode(file.content).decode() for field, file in files.items()}
    return contents | {_NAME + field: file.name for field, file in files.items()}


def restored(form: Form) -> Form:
    """Turn a form's carried files back into uploads."""
    try:
        files = {
            field: Upload(form.fields.get(_NAME + field, ""), b64decode(text, validate=True))
            for name, text in form.fields.items()
            if (field := name.removeprefix(_CONTENT)) != name
        }
    except ValueError:
        raise InputError("The file that the page held is damaged. Choose the file again.") from None
    fields = {name: text for name, text in form.fields.items() if not name.startswith((_CONTENT, _NAME))}
    return Form(fields, files | form.files)
