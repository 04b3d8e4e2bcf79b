"""Complete a table in batches, for `subspan complete`."""

from subspan.errors import InputError
from subspan.io.batches.base import BatchedTable
from subspan.io.batches.opening import format_of
from subspan.settings import PUBLISHED_METHODS
from subspan_cli import terminal
from subspan_cli.completing import Job, Outcome, Pipeline
from subspan_cli.large_tables import holds_many_records, open_table, read_sample, workers
from subspan_cli.models import NewModel, SavedModel
from subspan_cli.paths import check_destination

_EXTRAS = ("intervals", "flags")  # These outputs depend on each row alone, so they can be made in batches.


def table_for_batches(
    pipeline: Pipeline, job: Job, model: NewModel | SavedModel | None, wanted: bool | None
) -> BatchedTable | None:
    """Open the target if it is to be completed in batches. `model` is None if a coordinator does the work."""
    if obstacle := _obstacle(pipeline, job, model):
        if wanted:
            raise InputError(f"--batches cannot go with {obstacle}. Leave one of them out.")
        return None
    table = open_table(
        job.target, pipeline.reading, pipeline.settings, wanted, any_size=isinstance(model, SavedModel)
    )
    if table is None or wanted or table.is_partitioned or not isinstance(model, NewModel):
        return table
    # Sites that share the target's rows can help only if those are all read.
    shares_rows = model.representation is not None and model.representation.rows is not None
    return table if (table.exceeds_limits or not shares_rows) and holds_many_records(table) else None


def _obstacle(pipeline: Pipeline, job: Job, model: NewModel | SavedModel | None) -> str | None:
    """Name whatever needs the whole table at once."""
    if model is None:
        return "--study, unless --local is given too"
    if isinstance(model, NewModel) and model.estimator.method in PUBLISHED_METHODS:
        return f"--method {model.estimator.method}"
    if isinstance(model, NewModel) and model.horizon:
        return "--horizon"
    if isinstance(model, NewModel) and model.estimator.repair:
        return "--repair"
    others = pipeline.outputs.chosen.write_arguments().keys() - set(_EXTRAS)
    others |= {name for name, given in (("plot", job.plot), ("mask", pipeline.mask)) if given}
    if others:
        return f"--{min(others)}"
    is_writable = job.target.is_folder or format_of(job.output.name)
    return None if is_writable else "an output that is not .csv, .tsv or .parquet"


def complete_in_batches(
    pipeline: Pipeline,
    job: Job,
    table: BatchedTable,
    model: NewModel | SavedModel | None,
    height: int | None,
    scheduler: str | None,
) -> Outcome:
    """Fill the table with the saved imputer, or with one that is fitted to a sample of it."""
    from subspan.imputer.fitting import fit_with_report
    from subspan.imputer.large_tables import fill_in_batches, plan_outputs

    chosen, notes = pipeline.outputs.chosen, list[str]()
    extras = tuple(name for name in _EXTRAS if chosen.write_arguments().get(name))
    plan = plan_outputs(table, job.output, extras)
    for path in [] if job.target.is_folder else plan[table.path]:
        check_destination(path, [table.path, *pipeline.inputs])
    with workers(scheduler) as executor:
        if isinstance(model, NewModel):
            rows, estimator = read_sample(table, executor), model.estimator
            with terminal.progress(f"Fitting to {table.path.name}") as advance:
                imputer, _, notes = fit_with_report(
                    rows,
                    model.representation,
                    "fast" if estimator.method == "fast" else "auto",
                    own=model.own,
                    settings=model.settings,
                    seed=estimator.seed,
                    progress=advance,
                )
            del rows
        else:
            assert model is not None
            imputer = model.imputer
        with terminal.progress(f"Filling {table.path.name}") as advance:
            report = fill_in_batches(
                table,
                imputer,
                plan,
                extras=extras,
                level=chosen.level,
                height=height,
                executor=executor,
                progress=advance,
            )
    report = report.model_copy(update={"warnings": list(dict.fromkeys([*notes, *report.warnings]))})
    folders = [job.output, *(job.output.with_name(f"{job.output.name}.{name}") for name in extras)]
    return Outcome(str(job.target), folders if job.target.is_folder else plan[table.path], report)
