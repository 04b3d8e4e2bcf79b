"""Checks on a command's paths. They run before the computation, so that no time or data is lost."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from subspan.errors import InputError


def check_destination(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Make it, or name another.")
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is an input, and writing there would destroy it. Name another file.")


def check_picture(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    if path.suffix.lower() != ".png":
        raise InputError(f"A picture is written as PNG, so {path} must end in .png.")
    check_destination(path, inputs)


def site_names(paths: Sequence[Path]) -> dict[str, Path]:
    """Name each site after its file, adding parent folders if they are needed to make the names unique."""
    resolved = [path.resolve() for path in paths]
    for path, count in Counter(resolved).items():
        if count > 1:
            raise InputError(f"{path} is given twice, and would count as two sites. Give it once.")
    names = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    depth = 0
    while len(set(names)) < len(names):
        depth += 1
        names = ["/".join(path.parts[-depth:]) for path in resolved]
    return dict(zip(names, paths, strict=True))
