"""Reading targets, completing them locally or at a coordinator, and writing the results."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias

from subspan.arrays import Progress
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.estimation.report import Report
from subspan.io.atomic import write_atomically
from subspan.io.options import ReadOptions
from subspan.io.places import Place
from subspan.io.reading import matrix_files, one_matrix, read
from subspan.io.registry import result_name
from subspan.io.writing import check_output, write
from subspan.settings import Settings
from subspan_cli import terminal
from subspan_cli.failures import EXPECTED, describe
from subspan_cli.options import Connection, OutputChoices
from subspan_cli.paths import check_destination, check_picture

if TYPE_CHECKING:
    from subspan.client.answers import RemoteCompletion
    from subspan.data.known_columns import KnownColumns
    from subspan.estimation.completion import Completion
    from subspan.integration.representation import Representation
    from subspan.source.summary import Summary

Result: TypeAlias = "Completion | RemoteCompletion"


class Solve(Protocol):
    """A function that completes one target, and reports the fraction done to `progress` if it can."""

    def __call__(self, target: Observations, /, *, progress: Progress | None = None) -> Result: ...


class Job(NamedTuple):
    target: Place
    output: Path
    plot: Path | None
    report: Path | None = None


class Outcome(NamedTuple):
    """The result of a job: its files and its report, or an error."""

    target: str
    files: Sequence[Path] = ()
    report: Report | None = None
    error: str | None = None


def folder_jobs(folder: Path, output: Path, plots: Path | None, reports: Path | None) -> list[Job]:
    """Return one job for each file of `folder`, with a result of the same name in `output`."""
    targets = matrix_files(folder)
    for destination in filter(None, (output, plots, reports)):
        if destination.is_file() or destination.resolve() == folder.resolve():
            raise InputError(f"A folder of targets needs another folder to write to, not {destination}.")
        destination.mkdir(parents=True, exist_ok=True)
    return [
        Job(
            Place(path),
            output / result_name(path.name),
            plots and plots / f"{path.name}.png",
            reports and reports / f"{path.name}.html",
        )
        for path in targets
    ]


def load_sites(
    file: Path | None, study: str | None, own: Path | None, connection: Connection
) -> "tuple[Representation | None, Summary | None]":
    """Read the representation from its file or its study, if any, and the target's own summary."""
    from subspan.io.subspace_files import decode_representation, decode_summary, read_bytes

    representation = None
    if file is not None:
        representation = decode_representation(read_bytes(file))
    elif study is not None:
        with connection.client() as client, terminal.progress("Fetching the representation"):
            representation = client.representation(study)
    return representation, decode_summary(read_bytes(own)) if own else None


def reading_settings(shared: Settings, own: Settings) -> Settings:
    """Return the settings that a target is read with, which are the study's dictionary and its own."""
    return Settings(columns={**(shared.columns or {}), **(own.columns or {})} or None)


def read_target(
    place: Place, reading: ReadOptions, mask: Path | None, settings: Settings | None
) -> Observations:
    return one_matrix(read(place, mask=mask, settings=settings, **reading.model_dump(exclude_unset=True)))


@dataclass(frozen=True)
class Outputs:
    """What is written beside a result."""

    chosen: OutputChoices
    seed: int

    def of(self, job: Job) -> "Outputs":
        """Give the outputs of one job. Each target of a folder has a report of its own."""
        return (
            replace(self, chosen=self.chosen.model_copy(update={"report": job.report}))
            if job.report
            else self
        )

    def check(self, target: Observations, output: Path, plot: Path | None, *inputs: Path | None) -> None:
        """Check before computing that the results can be written and will not overwrite the `inputs`."""
        check_destination(output, inputs)
        if plot:
            check_picture(plot, inputs)
            if plot.resolve() == output.resolve():
                raise InputError("The plot would replace the result. Give --plot and -o different names.")
        for path in check_output(target, output, **self.chosen.write_arguments()):
            check_destination(path, inputs)

    def write(self, result: Result, output: Path, plot: Path | None) -> list[Path]:
        files = write(
            result, output, level=self.chosen.level, seed=self.seed, **self.chosen.write_arguments()
        )
        if plot:
            from subspan.presentation.plots import plot_result

            write_atomically(plot, plot_result(result, self.chosen.level))
            files.append(plot)
        return files


@dataclass(frozen=True)
class Pipeline:
    """How targets are read, solved and written.

    Attributes:
        settings: The settings whose dictionary determines how a table is read.
        inputs: The files that are read besides the targets, which no result may replace.
        columns: If an imputer solves the targets, its columns, which they are read as.
    """

    solve: Solve
    settings: Settings
    reading: ReadOptions
    mask: Path | None
    outputs: Outputs
    inputs: Sequence[Path | None]
    columns: "KnownColumns | None" = None

    def read(self, job: Job) -> Observations:
        if self.columns is None:
            target = read_target(job.target, self.reading, self.mask, self.settings)
        else:
            from subspan.io.tables.known import read_new_rows

            target = read_new_rows(job.target, self.reading, self.columns)
        self.outputs.of(job).check(target, job.output, job.plot, job.target.path, self.mask, *self.inputs)
        return target

    def write(self, job: Job, result: Result) -> Outcome:
        return Outcome(
            str(job.target), self.outputs.of(job).write(result, job.output, job.plot), result.report
        )

    def run_all(self, jobs: Sequence[Job], executor: Executor | None, at_once: int) -> Iterator[Outcome]:
        """Yield each job's outcome, in order. One bad file does not stop the others.

        Files are read and written here, since a cluster's workers may not see this machine's disk.
        Only `at_once` targets are in memory at a time.
        """
        waiting: deque[Callable[[], Outcome]] = deque()
        for job in jobs:
            waiting.append(self._start(job, executor))
            if len(waiting) >= at_once:
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()

    def _start(self, job: Job, executor: Executor | None) -> Callable[[], Outcome]:
        try:
            target = self.read(job)
        except EXPECTED as error:
            return partial(Outcome, str(job.target), error=describe(error))
        result = executor.submit(self.solve, target).result if executor else partial(self.solve, target)
        return partial(self._finish, job, result)

    def _finish(self, job: Job, result: Callable[[], Result]) -> Outcome:
        try:
            return self.write(job, result())
        except EXPECTED as error:
            return Outcome(str(job.target), error=describe(error))
