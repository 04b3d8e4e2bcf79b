"""A real Dask scheduler and two worker processes, on loopback."""

import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

from tests.support.processes import Process

_DASK = [sys.executable, "-m", "dask"]
_QUIET = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]


@contextmanager
def running_cluster():
    """Yield an object with `address`, `scheduler` and `workers`. A worker that is killed stays dead."""
    variables = {"PYTHONPATH": Path(__file__).parents[2]}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="subspan-dask-"))
        scheduler = stack.enter_context(Process([*_DASK, "scheduler", "--port=0", *_QUIET]))
        address = scheduler.wait_for(r"Scheduler at: +(tcp://\S+)\s")[1]
        command = [*_DASK, "worker", address, "--nthreads=1", "--no-nanny", f"--local-directory={folder}"]
        workers = [stack.enter_context(Process([*command, *_QUIET], variables)) for _ in range(2)]
        for worker in workers:
            worker.wait_for("Registered to")
        yield SimpleNamespace(address=address, scheduler=scheduler, workers=workers)
