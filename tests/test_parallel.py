import errno
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from sccsformula import parallel
from sccsformula.errors import DataError, LimitError, UsageError
from sccsformula.parallel import run_jobs, seeds


def draws(**placement):
    return run_jobs(
        lambda shared, seed: shared["scale"] * np.random.default_rng(seed).normal(),
        seeds(1, 70),
        shared={"scale": 2.0},
        **placement,
    )


def test_results_keep_their_order_on_any_number_of_workers():
    expected = [2.0 * np.random.default_rng(seed).normal() for seed in seeds(1, 70)]
    assert draws(workers=1) == draws() == draws(workers=2) == expected


def test_a_dask_client_gives_the_same_results():
    from distributed import Client

    with Client(
        processes=False, n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"
    ) as client:
        assert draws(client=client) == draws(workers=1)
        looks_like_a_task = (len, "abc")
        assert run_jobs(lambda _, job: job, [looks_like_a_task], client=client) == [looks_like_a_task]
        with pytest.raises(UsageError, match="not both"):
            draws(client=client, workers=2)


def test_short_work_stays_in_this_process():
    assert set(run_jobs(lambda *_: os.getpid(), range(20))) == {os.getpid()}


def test_long_work_moves_to_processes(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_PROCESSES_SECONDS", 0.0)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    jobs, processes = zip(*run_jobs(lambda _, job: (job, os.getpid()), range(9)), strict=True)
    assert jobs == tuple(range(9))
    assert processes[0] == os.getpid() and os.getpid() not in processes[1:]


def test_workers_have_one_thread_and_start_no_more_processes():
    def job(*_):
        inner = run_jobs(lambda *_: os.getpid(), range(3), workers=2)
        return os.environ["OPENBLAS_NUM_THREADS"], set(inner) == {os.getpid()}

    assert run_jobs(job, range(2), workers=2) == [("1", True)] * 2


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_in_a_job_is_raised_as_itself(workers):
    def job(_, number):
        raise DataError("no events", "no cases")

    with pytest.raises(DataError, match="2 problems"):
        run_jobs(job, range(2), workers=workers)


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from sccsformula.parallel import run_jobs\n"
        "print(run_jobs(lambda a, b: a * b, range(4), shared=3, workers=2))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert done.stdout == "[0, 3, 6, 9]\n"


def test_the_bar_shows_on_standard_error_only_for_work_that_lasts(capsys, monkeypatch):
    run_jobs(lambda *_: None, range(3), progress="Counting")
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0.0)
    run_jobs(lambda *_: time.sleep(0.001), range(3), progress="Counting")
    out, err = capsys.readouterr()
    assert out == "" and "Counting" in err


def test_no_jobs_give_no_results():
    assert run_jobs(max, [], workers=2) == []


def test_seeds_are_distinct_and_more_jobs_keep_the_earlier_ones():
    assert seeds(1, 1000)[:10] == seeds(1, 10)
    assert len(set(seeds(1, 1000) + seeds(2, 1000))) == 2000
    assert seeds(None, 2) != seeds(None, 2)


@pytest.mark.parametrize("bad", [-1, 1.5, "2", True])
def test_bad_workers_and_seeds_are_refused(bad):
    with pytest.raises(UsageError, match="workers must"):
        run_jobs(max, [1], workers=bad)
    with pytest.raises(UsageError, match="seed must"):
        seeds(bad, 1)


def test_a_killed_worker_is_no_fault_of_the_package():
    with pytest.raises(LimitError, match="A worker was stopped.*goes on from where it stopped"):
        run_jobs(lambda *_: os._exit(9), range(2), workers=2)


def test_a_full_disk_under_the_workers_is_named():
    class Unwritable:
        def __reduce__(self):
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(LimitError, match="temporary files is full"):
        run_jobs(lambda *_: 1, range(2), shared=Unwritable(), workers=2)


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_workers_end_with_their_command(name):
    script = """
import signal, time
from sccsformula.parallel import run_jobs
signal.signal(signal.SIGINT, signal.default_int_handler)
run_jobs(lambda _, job: time.sleep(job), [0, 60, 60], workers=2, on_batch=lambda _: print(flush=True))"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], start_new_session=True, **pipes) as command:
        command.stdout.readline()
        assert len(psutil.Process(command.pid).children()) >= 2
        (os.killpg if name == "SIGINT" else os.kill)(command.pid, getattr(signal, name))
        # The pipe closes only when every process that holds it has ended.
        command.communicate(timeout=30)
