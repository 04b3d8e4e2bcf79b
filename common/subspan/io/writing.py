"""The one writer: a result goes back in its input's layout, and in its format unless another is named."""

import io
import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain, repeat
from numbers import Integral
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, Protocol, cast, runtime_checkable

from subspan.data.blocks import Block, Completed
from subspan.data.labels import quoted
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.io.atomic import finish, replacing
from subspan.io.formats.arrays import check_numbers
from subspan.io.formats.base import Output, codec_of, origin_of
from subspan.io.places import FilePath
from subspan.io.registry import EXTENSIONS, FORMATS, PACKINGS, known_extensions, split_extension
from subspan.io.unpacking import packed
from subspan.wording import option

_ANY_LEVEL = 0.95  # for a check, which does not depend on the level
_MOST_DRAWS = 1000


class Download(NamedTuple):
    content: bytes
    media_type: str
    extension: str


@dataclass(frozen=True)
class _File:
    """An output, and the two parts of its name's ending: ".csv" and ".gz"."""

    output: Output
    extension: str
    packing: str

    def of(self, result: Completed) -> "_File":
        return replace(self, output=replace(self.output, result=result))


@dataclass(frozen=True)
class _PendingResult:
    """An input whose result is not known yet: enough to work out the size of what will be written."""

    observations: Observations

    def blocks(self, level: float | None = None) -> Iterator[Block]:
        return iter(())


@runtime_checkable
class _Drawable(Protocol):
    """A result that can draw imputations."""

    def draw_results(self, count: int, seed: int) -> Iterable[Completed]: ...


def write(
    result: Completed,
    path: FilePath,
    *,
    intervals: bool | FilePath = False,
    level: float = 0.95,
    draws: int = 0,
    seed: int = 0,
) -> list[Path]:
    """Write a completed matrix or table. Each file appears whole or not at all.

    In the input's own format, everything but the filled cells is as it was. In another, the result is a plain
    table or array. docs/formats.md lists the formats, and what each keeps.

    Args:
        result: What `subspan.complete` returned, or one of its draws.
        path: The extension names the format, and may be followed by .gz, .bz2, .xz or .zip. Without an
            extension, the format is the input's.
        intervals: True for a second sheet of a workbook, or else a file NAME.intervals.EXT; or a path.
        level: The intervals' coverage, between 0 and 1.
        draws: How many completed copies to write as well, for multiple imputation: NAME.draw-1.EXT and so on.
        seed: Of the draws.

    Returns:
        The files that were written: the result's, any file of intervals, and then those of the draws.

    Raises:
        InputError: The path cannot be written, or its format cannot hold the result.

    Example:
        >>> result = subspan.complete(subspan.read("clinic.csv"))  # doctest: +SKIP
        >>> [path.name for path in subspan.write(result, "filled.csv", intervals=True)]  # doctest: +SKIP
        ['filled.csv', 'filled.intervals.csv']
    """
    if not (hasattr(result, "blocks") and hasattr(result, "observations")):
        raise InputError(f"A {type(result).__name__} is not a result. Give what subspan.complete returned.")
    files = _plan(result, path, intervals, level, draws)
    results: Iterable[Completed] = repeat(result, len(files) - draws)
    if draws:
        if not isinstance(result, _Drawable):
            raise InputError("This result has no draws. Give what subspan.complete returned.")
        results = chain(results, result.draw_results(draws, seed))
    with ExitStack() as stack:
        for (target, file), own in zip(files.items(), results, strict=True):
            destination = stack.enter_context(replacing(target))
            _write(file.of(own), destination, _stem(target.name))
            # The files take their places together, at the end. So many must not all stay open till then.
            finish(destination)
    return list(files)


def check_output(
    observations: Observations, path: FilePath, intervals: bool | FilePath = False, draws: int = 0
) -> list[Path]:
    """Raise now what `write` would raise after the work is done, and return the files that it will write."""
    return list(_plan(_PendingResult(observations), path, intervals, _ANY_LEVEL, draws))


def write_bytes(
    result: Completed, extension: str | None = None, *, intervals: bool = False, level: float = 0.95
) -> Download:
    """A result to download; or, with `intervals`, its intervals. A workbook then holds both.

    Nothing is written to a disk.
    """
    file = _named(result, f".{extension.lstrip('.')}" if extension else "")
    if intervals:
        file = _with_intervals(file, level)
    _check(file)
    _write(file, content := io.BytesIO(), "intervals" if intervals else "completed")
    media_type = file.output.format.media_type
    if charset := codec_of(file.output.format).charset:
        media_type += f"; charset={charset(file.output)}"
    return Download(content.getvalue(), PACKINGS.get(file.packing, media_type), file.extension + file.packing)


def write_draws(
    results: Iterable[Completed], count: int, extension: str | None = None, *, stem: str = "completed"
) -> Download:
    """`count` draws to download: a zip archive of STEM.draw-1.EXT and so on, made in memory."""
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=4) as archive:
        for name, result in zip(_draw_stems(stem, count), results, strict=True):
            file = write_bytes(result, extension)
            archive.writestr(name + file.extension, file.content)
    return Download(content.getvalue(), PACKINGS[".zip"], ".zip")


def _draw_stems(stem: str, count: int) -> list[str]:
    """Padded with zeros, so that the files sort in order."""
    return [f"{stem}.draw-{number:0{len(str(count))}}" for number in range(1, count + 1)]


def _stem(name: str) -> str:
    return name[: len(name) - len("".join(split_extension(name)))]


def _named(result: Completed, name: str) -> _File:
    """The file of the matrix that `name` asks for."""
    origin = origin_of(result.observations)
    (extension, packing), (own, own_packing) = split_extension(name), split_extension(origin.extension)
    own_format = FORMATS.get(origin.format, FORMATS["csv"])
    if not extension:
        extension, packing = own_format.written_as or own or own_format.extensions[0], packing or own_packing
    chosen = own_format if extension == own else EXTENSIONS.get(extension)
    if chosen is None:
        raise InputError(
            f"The extension {quoted(extension)} names no format. "
            f"Use {', '.join(known_extensions(written=True))}."
        )
    if chosen.written_as:
        raise InputError(
            f"Subspan reads {extension} files, but cannot write them. Write {chosen.written_as} or .csv."
        )
    return _File(Output(result, chosen), extension, packing)


def _with_intervals(file: _File, level: float) -> _File:
    """Where the intervals go when they are given no path: into `file` itself, or one of their own."""
    output = replace(file.output, level=level, matrix=file.output.format.intervals == "inside")
    if output.format.intervals == "csv":
        return _File(replace(output, format=FORMATS["csv"]), ".csv", "")
    return replace(file, output=output)


def _plan(
    result: Completed, given: FilePath, intervals: bool | FilePath, level: float, draws: int
) -> dict[Path, _File]:
    path = Path(given).expanduser()
    files = {path: (first := _named(result, path.name))}
    if intervals is True:
        second = _with_intervals(files[path], level)
        name = f"{_stem(path.name)}.intervals{second.extension}{second.packing}"
        files[path if second.output.matrix else path.with_name(name)] = second
    elif intervals:
        other = Path(intervals).expanduser()
        if os.path.realpath(other) == os.path.realpath(path):
            raise InputError("The result and its intervals have the same path. Give each its own.")
        second = _named(result, other.name)
        files[other] = replace(second, output=replace(second.output, matrix=False, level=level))
    if isinstance(draws, bool) or not isinstance(draws, Integral) or not 0 <= draws <= _MOST_DRAWS:
        raise InputError(f"Give a whole number of draws up to {_MOST_DRAWS}, as in {option('draws', 20)}.")
    if draws and not path.is_file() and path.exists() and not path.is_dir():
        raise InputError(f"Each draw needs a file of its own, and {str(path)!r} is a stream. Name a file.")
    for stem in _draw_stems(_stem(path.name), draws):
        if (target := path.with_name(stem + first.extension + first.packing)) in files:
            raise InputError("A draw and the intervals have the same path. Give the intervals another.")
        files[target] = first
    for target, file in files.items():
        if os.path.isdir(target) or not os.path.isdir(target.parent):  # noqa: PTH112 (these never raise)
            raise InputError(f"Cannot write {str(target)!r}. Name a file in a folder that exists.")
        if not os.access(target, os.W_OK) and not os.access(target.parent, os.W_OK):
            raise InputError(f"Cannot write {str(target)!r}: the folder is read-only. Choose another.")
        _check(file)
    return files


def _check(file: _File) -> None:
    output = file.output
    if output.level is not None and not 0 < output.level < 1:
        raise InputError(f"The level must lie between 0 and 1, as in {option('level', 0.95)}.")
    if output.level is not None and output.format.intervals == "csv":
        raise InputError(f"A {file.extension} file cannot hold intervals. Write them as .csv or .npz.")
    if output.format.holds != "table":
        check_numbers(output)
    if check := codec_of(output.format).check:
        check(replace(output, result=_PendingResult(output.observations)))


def _write(file: _File, destination: IO[bytes], stem: str) -> None:
    output = file.output
    own = output.origin.member if output.form is not None else None
    # A member's folders are dropped: an upload could have named any.
    member = PurePosixPath(own.replace("\\", "/")).name if own else stem + file.extension
    with packed(destination, file.packing, member) as stream:
        codec_of(output.format).write(output, cast(IO[bytes], _Forwards(stream)) if file.packing else stream)


class _Forwards(io.RawIOBase):
    """A compressed stream that owns up to being unable to go back, so that a zip writer does not try."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.position = stream, 0

    def writable(self) -> bool:
        return True

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self.position += (size := self.stream.write(data))
        return size

    def tell(self) -> int:
        return self.position
