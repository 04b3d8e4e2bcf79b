"""`subspan complete`, which fills the gaps of a file or a folder, locally or at a coordinator."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import typer
from pydantic import BaseModel, Field, FiniteFloat, model_validator

from subspan.errors import InputError, SubspanError
from subspan.settings import Method, Settings
from subspan_cli import start_up, terminal
from subspan_cli.failures import stopping_cleanly
from subspan_cli.flags import Flags, flag
from subspan_cli.options import (
    AXIS_FIELDS,
    AsJson,
    AsMember,
    ChosenOutputs,
    Connection,
    Mask,
    Reading,
    Scheduler,
)
from subspan_cli.reports import print_report

if TYPE_CHECKING:
    from subspan.client.client import Client
    from subspan.data.observations import Observations
    from subspan_cli.completing import Job, Outcome, Pipeline, Result, Solve

_TARGETS_ON_A_CLUSTER = 64

Plot = Annotated[
    Path | None,
    typer.Option(help="Draw the values, the fills and their uncertainty in this PNG; or a folder."),
]


class RepresentationSource(BaseModel):
    """The flags that choose where the representation comes from, and where the work is done."""

    representation: Path | None = Field(None, description="A file from `subspan integrate`, to work offline.")
    study: str | None = Field(None, description="A study. The target is sent to its coordinator.")
    local: bool = Field(
        False, description="With --study: fetch the representation, and keep the target here."
    )
    alone: bool = Field(False, description="Use no sites.")
    own: Path | None = Field(
        None, description="Your own summary, if it is in the representation. It is taken out first."
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.representation is not None) + (self.study is not None) + self.alone != 1:
            raise ValueError("give exactly one of --representation FILE, --study STUDY and --alone")
        if self.own is not None and (self.alone or self.uploads):
            raise ValueError("--own goes with --representation FILE. A site's token needs none")
        return self

    @property
    def uploads(self) -> bool:
        return self.study is not None and not self.local


class EstimatorOptions(BaseModel):
    method: Method = Field("auto", description="fast leaves out the trees; nora and oracle are the paper's.")
    target_rank: int | None = Field(None, ge=1, description="For nora and oracle. Default: from the data.")
    nora_delta: FiniteFloat | None = Field(None, ge=0, description="The threshold δ of nora's gate.")
    seed: int = Field(0, ge=0, lt=2**32, description="The seed for the folds and the imputations.")


def complete(
    target: Annotated[
        str,
        typer.Argument(metavar="TARGET", help="A file with gaps, a folder of them, a database's URL, or -."),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The result, in the format of its extension; or a folder.")
    ],
    source: Annotated[RepresentationSource, Flags("Which sites to use")],
    chosen: ChosenOutputs,
    estimator: Annotated[EstimatorOptions, Flags("Estimator")],
    settings: Annotated[
        Settings, Flags("Settings (the representation's, unless given)", without=(*AXIS_FIELDS, "grid"))
    ],
    reading: Reading,
    connection: AsMember,
    mask: Mask = None,
    plot: Plot = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Fill the gaps of a table, a series or a matrix, and report whether the sites helped."""
    start_up.collect_rarely()
    start_up.spare_pandas([target, output.name])

    from subspan.io.places import locate
    from subspan_cli.completing import Job, Outputs, Pipeline, folder_jobs

    local_only = settings.model_fields_set - {"columns", "detect_units", "rules"}
    local_only |= estimator.model_fields_set & {"target_rank", "nora_delta"}
    if source.uploads and local_only:
        raise InputError(
            f"The coordinator does not take {flag(min(local_only))}. Leave it out, or add --local."
        )
    place = locate(target)
    with stopping_cleanly(), ExitStack() as stack:
        if source.uploads:
            asked = chosen.client_arguments(plot=plot is not None)
            asked |= {"dictionary": settings.columns, "rules": settings.rules}
            solve, shared = _uploader(
                str(source.study), estimator, stack.enter_context(connection.client()), asked
            )
        else:
            solve, shared = local_solver(source, estimator, connection, settings)
        known = Settings(columns={**(shared.columns or {}), **(settings.columns or {})} or None)
        outputs = Outputs(chosen, estimator.seed)
        pipeline = Pipeline(solve, known, reading, mask, outputs, (source.representation, source.own))
        if place.path and place.is_folder:
            jobs = folder_jobs(place.path, output, plot)
            _print_folder(_complete_folder(pipeline, jobs, source.uploads, scheduler), as_json)
        else:
            _print_one(_complete_one(pipeline, Job(place, output, plot)), as_json)


def _uploader(
    study: str, estimator: EstimatorOptions, client: "Client", asked: dict[str, Any]
) -> "tuple[Solve, Settings]":
    """Return a function that completes a target at the coordinator, and the study's settings."""
    # The settings are fetched first, so that a wrong token gives one error instead of one for each file.
    settings = client.identity().settings or client.study(study).settings

    def solve(target: "Observations", /, *, progress: object = None) -> "Result":
        return client.complete(study, target, estimator.method, seed=estimator.seed, **asked)

    return solve, settings


def local_solver(
    source: RepresentationSource, estimator: EstimatorOptions, connection: Connection, settings: Settings
) -> "tuple[Solve, Settings]":
    """Return a function that completes a target locally, and the representation's settings."""
    from subspan.estimation.complete import complete as complete_matrix
    from subspan.io.subspace_files import decode_representation, decode_summary, read_bytes

    representation = None
    if source.representation is not None:
        representation = decode_representation(read_bytes(source.representation))
    elif source.study is not None:
        with connection.client() as client, terminal.progress("Fetching the representation"):
            representation = client.representation(source.study)
    solve = partial(
        complete_matrix,
        representation=representation,
        method=estimator.method,
        settings=settings,
        rank=estimator.target_rank,
        delta=estimator.nora_delta,
        seed=estimator.seed,
        own=decode_summary(read_bytes(source.own)) if source.own else None,
    )
    return solve, representation.settings if representation else settings


def _complete_one(pipeline: "Pipeline", job: "Job") -> "Outcome":
    with terminal.progress(f"Reading {job.target.name}"):
        target = pipeline.read(job)
    with terminal.progress(f"Completing {job.target.name}") as advance:
        result = pipeline.solve(target, progress=advance)
    with terminal.progress(f"Writing {job.output.name}"):
        return pipeline.write(job, result)


def _complete_folder(
    pipeline: "Pipeline", jobs: "list[Job]", uploads: bool, scheduler: str | None
) -> "list[Outcome]":
    from subspan.serving.workers import Workers

    if uploads and scheduler:
        raise InputError("With --study the coordinator does the work. Add --local to use --scheduler.")
    outcomes = []
    with (
        Workers(scheduler=scheduler) as workers,
        terminal.progress(f"Completing {len(jobs)} files") as advance,
    ):
        at_once = 1 if uploads else _TARGETS_ON_A_CLUSTER if scheduler else 2 * workers.count
        for outcome in pipeline.run_all(jobs, None if uploads else workers, at_once):
            outcomes.append(outcome)
            advance(len(outcomes) / len(jobs))
    return outcomes


def _print_one(outcome: "Outcome", as_json: bool) -> None:
    assert outcome.report is not None
    print_report(outcome.report, outcome.files, as_json)


def _print_folder(outcomes: "list[Outcome]", as_json: bool) -> None:
    if as_json:
        terminal.print_json([outcome._asdict() for outcome in outcomes])
    else:
        rows = [
            (outcome.files[0], "yes" if report.helped else "no", report.error, report.error_alone)
            for outcome in outcomes
            if (report := outcome.report)
        ]
        terminal.print_table(("wrote", "sites helped", "held-out error", "alone"), rows)
    for outcome in outcomes:
        for warning in outcome.report.warnings if outcome.report else ():
            terminal.warn(f"{Path(outcome.target).name}: {warning}")
        if outcome.error:
            terminal.fail(f"{Path(outcome.target).name}: {outcome.error}")
    if failed := sum(outcome.error is not None for outcome in outcomes):
        raise SubspanError(f"{failed} of {len(outcomes)} targets were not completed. Fix them and run again.")
