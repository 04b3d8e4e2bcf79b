"""A real Dask scheduler and two worker processes, on loopback."""

import signal
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import distributed

from tests.support.processes import Process, wait_until

_DASK = [sys.executable, "-m", "dask"]
_QUIET = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]


class Cluster(NamedTuple):
    address: str
    scheduler: Process
    workers: list[Process]

    @contextmanager
    def killing_a_worker(self):
        """Kill one worker for good, once it holds some of the work that the block has set going."""
        victim = self.workers[0]
        address = victim.wait_for(r"Start worker at: +(\S+)")[1]
        with distributed.Client(self.address, set_as_default=False) as observer:
            # Held still, it is sure to die with that work in hand.
            victim.popen.send_signal(signal.SIGSTOP)
            try:
                yield
                wait_until(lambda: observer.processing()[address], "the worker to be given work")
            finally:
                victim.stop(signal.SIGKILL)


@contextmanager
def running_cluster():
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="subspan-dask-"))
        scheduler = stack.enter_context(Process([*_DASK, "scheduler", "--port=0", *_QUIET], forked=True))
        address = scheduler.wait_for(r"Scheduler at: +(tcp://\S+)\s")[1]
        command = [*_DASK, "worker", address, "--nthreads=1", "--no-nanny", f"--local-directory={folder}"]
        workers = [stack.enter_context(Process([*command, *_QUIET], forked=True)) for _ in range(2)]
        for worker in workers:
            worker.wait_for("Registered to")
        yield Cluster(address, scheduler, workers)
