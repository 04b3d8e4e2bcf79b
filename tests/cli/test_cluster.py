"""A folder's work on a real Dask cluster."""

from contextlib import ExitStack

import distributed
import numpy as np

from tests.support.commands import run, table
from tests.support.processes import SUBSPAN, Process


def tasks_run(client):
    return len(client.get_task_stream())


def test_a_folder_of_matrices_gives_the_local_summary(files, cluster, tmp_path):
    with distributed.Client(cluster.address, set_as_default=False) as client:
        before = tasks_run(client)
        run("summarize", files / "sites", "-o", tmp_path / "there", scheduler=cluster.address)
        assert tasks_run(client) == before + 3
    run("summarize", files / "sites", "-o", tmp_path / "here")
    assert (tmp_path / "there").read_bytes() == (tmp_path / "here").read_bytes()


def test_a_folder_of_targets_gives_the_local_results_though_a_worker_is_killed(files, cluster, tmp_path):
    truth, random = table(files / "truth.csv"), np.random.default_rng(1)
    (tmp_path / "targets").mkdir()
    for index in range(4):
        truth.where(random.random(truth.shape) < 0.3).to_csv(tmp_path / "targets" / f"{index}.csv")
    flags = ["--representation", files / "merged"]
    command = [*SUBSPAN, "complete", tmp_path / "targets", *flags, "-o", tmp_path / "there"]
    with ExitStack() as stack:
        with cluster.killing_a_worker():
            variables = {"SUBSPAN_SCHEDULER": cluster.address}
            process = stack.enter_context(Process(command, variables, forked=True))
        assert process.wait() == 0, process.stderr
    for target in (tmp_path / "targets").iterdir():
        run("complete", target, *flags, "-o", tmp_path / "here.csv")
        assert (tmp_path / "there" / target.name).read_bytes() == (tmp_path / "here.csv").read_bytes()
