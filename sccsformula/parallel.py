"""Many independent jobs: in this process, on all cores, or on a Dask cluster, with the same results."""

from __future__ import annotations

import contextlib
import errno
import functools
import math
import numbers
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

from sccsformula.errors import LimitError, UsageError
from sccsformula.messages import Message, phrase
from sccsformula.progress import no_progress

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

# Starting processes and importing the package in each takes a second or two.
_WORTH_PROCESSES_SECONDS = 4.0
_QUIET_SECONDS = 1.5
_BATCHES_PER_WORKER = 16
# The progress bar moves only when a batch ends.
_LARGEST_BATCH = 100
_SECONDS_BETWEEN_LOOKS = 0.5
_RESUMING = phrase("A screen that has an output folder goes on from where it stopped.")

_inside_job: ContextVar[bool] = ContextVar("inside_job", default=False)


def seeds(seed: int | None, n: int) -> list[int]:
    """Independent seeds for `n` jobs. A larger `n` keeps the earlier ones; `None` gives fresh ones."""
    import numpy as np

    if seed is not None and not _is_whole(seed, least=0):
        raise UsageError(
            f"seed must be a whole number that is not negative, not {seed!r}.", code="invalid-option"
        )
    # 53 bits survive any trip through JSON or a float column.
    return (np.random.SeedSequence(seed).generate_state(n, np.uint64) >> np.uint64(11)).tolist()


def run_jobs(
    function: Callable[[Any, Job], Outcome],
    jobs: Iterable[Job],
    *,
    shared: Any = None,
    workers: int | None = None,
    client: Any = None,
    progress: str | None = None,
    on_batch: Callable[[list[Outcome]], object] | None = None,
) -> list[Outcome]:
    """`[function(shared, job) for job in jobs]`. The first error of any job is raised here.

    `workers` processes share the work, or the workers of a Dask `client`. With neither, all cores
    do if the work is long enough to gain by it. `progress` labels a bar that shows on long work.
    `on_batch` gets the results in order, as they come.
    """
    check_placement(workers, client)
    jobs = list(jobs)
    work = functools.partial(function, shared)
    results: list[Outcome] = []
    # Closing stops the workers at once, should `on_batch` fail.
    batches = contextlib.closing(_completed_batches(work, jobs, workers, client))
    with _progress_bar(progress, len(jobs)) as advance, batches as completed:
        for batch in completed:
            results.extend(batch)
            if on_batch is not None:
                on_batch(batch)
            advance(len(batch))
    return results


def _is_whole(value: object, least: int) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least


def check_placement(workers: int | None, client: Any) -> None:
    if workers is not None and not _is_whole(workers, least=1):
        raise UsageError(
            f"workers must be a whole number from 1, or None for all cores, not {workers!r}.",
            code="invalid-option",
        )
    if client is not None and not hasattr(client, "scatter"):
        raise UsageError(
            f"client must be a dask.distributed.Client, not {type(client).__name__}.", code="invalid-option"
        )
    if client is not None and workers is not None:
        raise UsageError(
            "Give workers or client, not both: a client brings its own workers.", code="conflicting-options"
        )


def _completed_batches(
    work: Callable, jobs: list, workers: int | None, client: Any
) -> Generator[list, None, None]:
    if not jobs:
        return
    if client is not None:
        yield from _on_cluster(work, jobs, client)
    elif workers == 1 or _inside_job.get():
        yield from _here(work, jobs)
    elif workers is None:
        yield from _here_while_short(work, jobs)
    else:
        yield from _on_processes(work, jobs, workers)


def _run_batch(batch: list, work: Callable) -> list:
    # Jobs that have jobs of their own keep them, because the cores are already taken.
    token = _inside_job.set(True)
    try:
        with no_progress():
            return [work(job) for job in batch]
    finally:
        _inside_job.reset(token)


def _split(jobs: list, workers: int) -> list[list]:
    size = min(_LARGEST_BATCH, math.ceil(len(jobs) / (workers * _BATCHES_PER_WORKER)))
    return [jobs[first : first + size] for first in range(0, len(jobs), size)]


def _here(work: Callable, jobs: list) -> Generator[list, None, None]:
    from threadpoolctl import threadpool_limits

    # As in a worker, so that sums are taken in the same order.
    with threadpool_limits(1, user_api="blas"):
        for job in jobs:
            yield _run_batch([job], work)


def _here_while_short(work: Callable, jobs: list) -> Iterator[list]:
    completed, done = _here(work, jobs), 0
    started = time.perf_counter()
    for done, batch in enumerate(completed, start=1):
        yield batch
        seconds = time.perf_counter() - started
        if done == 1:
            started += seconds  # The first job may have paid for imports, so it counts only if long.
        if _is_worth_processes(seconds, done, len(jobs) - done):
            break
    completed.close()
    if rest := jobs[done:]:
        from joblib import cpu_count

        cores = cpu_count()
        yield from _on_processes(work, rest, cores) if cores > 1 else _here(work, rest)


def _is_worth_processes(seconds: float, done: int, left: int) -> bool:
    if left < 2:
        return False
    if done == 1:
        return seconds > _WORTH_PROCESSES_SECONDS / 2
    return seconds / (done - 1) * left > _WORTH_PROCESSES_SECONDS


def _on_processes(work: Callable, jobs: list, workers: int) -> Iterator[list]:
    from joblib import Parallel, delayed, parallel_config
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    settings = {"inner_max_num_threads": 1, "initializer": _end_with, "initargs": (os.getpid(),)}
    try:
        with parallel_config(backend="loky", **settings):
            pool = Parallel(workers, batch_size=1, return_as="generator", mmap_mode="c")
            results = pool(delayed(_run_batch)(batch, work) for batch in _split(jobs, workers))
        yield from results
    except TerminatedWorkerError:
        raise _worker_lost() from None
    except Exception as error:
        # Large arrays reach the workers through files. Of a failure to write one, only the text is left.
        if f"[Errno {errno.ENOSPC}]" not in f"{error}{error.__cause__}":
            raise
        raise LimitError(
            Message(
                "disk-full",
                "The disk that holds the workers' temporary files is full. Free some space, name another "
                "folder in JOBLIB_TEMP_FOLDER or use one worker, and run again. {_resuming}",
                _resuming=_RESUMING,
            )
        ) from None


def _end_with(parent_id: int) -> None:
    """Each worker watches the process that it works for, since one that is killed can tell nobody."""
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    # Ctrl-C reaches every process of the terminal. It is the parent's to report, and to end its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _worker_lost() -> LimitError:
    return LimitError(
        Message(
            "worker-lost",
            "A worker was stopped before it had finished, most likely because memory ran out. Run again with "
            "fewer workers or more memory. {_resuming}",
            _resuming=_RESUMING,
        )
    )


def _on_cluster(work: Callable, jobs: list, client: Any) -> Iterator[list]:
    from distributed import KilledWorker

    # Inside partials, lists and tuples stay data: Dask would search bare ones for tasks.
    [scattered] = client.scatter([work], broadcast=True, hash=False)
    batches = _split(jobs, max(1, sum(client.nthreads().values())))
    futures = [client.submit(functools.partial(_run_batch, b), scattered, pure=False) for b in batches]
    try:
        for future in futures:
            yield future.result()
    except KilledWorker:
        raise _worker_lost() from None
    finally:
        client.cancel(futures)


@contextlib.contextmanager
def _progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], object]]:
    if label is None or _inside_job.get():
        yield lambda count: None
        return
    from tqdm import tqdm

    # A log file gets a line now and then, not ten a second.
    interval = 0.1 if sys.stderr is not None and sys.stderr.isatty() else 2.0
    bar = tqdm(total=total, desc=label, delay=_QUIET_SECONDS, mininterval=interval, leave=False)
    with no_progress(), bar:
        yield bar.update
