"""Writing a file so that a crash leaves the old content or the new, never a part."""

import os
import secrets
from pathlib import Path

from subspan.errors import InputError


def write_durably(path: Path, data: bytes) -> None:
    """Replace `path` with `data`, and return only once both are on the disk."""
    scratch = path.parent / f".subspan-{secrets.token_hex(8)}"
    try:
        with scratch.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
        if os.name == "posix":
            # The new name lives in the folder, which has to reach the disk too.
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Check its folder.") from None
    finally:
        if scratch.exists():
            scratch.unlink()
