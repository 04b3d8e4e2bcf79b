import operator
import os
import signal
import time

import psutil
import pytest

from subspan import threads
from subspan.errors import InputError, TimeLimitError, WorkerError
from subspan.protocol.schemas import check_name
from subspan.serving.workers import Workers
from tests.support.processes import free_port, is_gone, wait_until


def test_results_and_errors_come_back_from_other_processes():
    with Workers(2) as workers:
        assert list(workers.map(operator.mul, range(5), range(5))) == [0, 1, 4, 9, 16]
        with pytest.raises(InputError, match="slash"):
            workers.submit(check_name, "a/b").result()
        worker = psutil.Process(workers.submit(os.getpid).result())
        assert worker.ppid() == os.getpid()
    assert is_gone(worker)


def test_a_death_costs_the_running_call_and_an_idle_death_costs_none():
    with Workers(1) as workers:
        doomed, following = workers.submit(signal.raise_signal, signal.SIGKILL), workers.submit(os.getpid)
        with pytest.raises(WorkerError, match="died"):
            doomed.result()
        idle = psutil.Process(following.result())
        idle.kill()
        wait_until(lambda: is_gone(idle) and idle.num_threads() == 1)
        assert workers.submit(os.getpid).result() != idle.pid


def test_work_is_stopped_at_the_time_limit():
    with Workers(1, time_limit=0.05) as workers, pytest.raises(TimeLimitError, match=r"0\.05 s"):
        workers.submit(time.sleep, 3600).result()


def test_workers_divide_the_cores_and_a_shutdown_can_stop_running_work(monkeypatch):
    monkeypatch.setattr("subspan.serving.workers.thread_count", lambda: 6)
    workers = Workers(2)
    assert workers.submit(threads.thread_count).result() == 6
    endless = workers.submit(time.sleep, 3600)
    wait_until(lambda: workers.submit(threads.thread_count).result() == 3)
    workers.shutdown(cancel_futures=True)
    with pytest.raises(WorkerError):
        endless.result()


def test_an_absent_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("subspan.serving.workers._CONNECT_SECONDS", 0.1)
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(WorkerError, match=address):
        Workers(scheduler=address)
