"""Run numbered tasks on worker processes, and never hang or leave one behind.

It uses only processes and pipes. `multiprocessing.Pool` waits for ever on a killed worker, and
its semaphores, like shared memory, need room in /dev/shm.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator
from contextlib import nullcontext, suppress
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from dtifit_psd.errors import DtifitError
from dtifit_psd.notes import Remedy
from dtifit_psd.stopping import STOP_SIGNALS, stopped_by
from dtifit_psd.threads import single_threaded_blas as single_threaded_blas

GRACE_SECONDS = 2
FEWER_JOBS = Remedy("lower --jobs", "--jobs")
HANDLED = set(STOP_SIGNALS)
Task = TypeVar("Task")
Result = TypeVar("Result")


class WorkerLost(DtifitError):
    """A worker process died in the middle of a task."""


def start_method() -> str:
    """multiprocessing's, if the program has set one; otherwise fork, where that is safe."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    return chosen or ("fork" if sys.platform == "linux" else "spawn")


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGKILL)


def _serve(
    pipe: Connection, work: Callable[[Any], object], fetch: Callable[[int], Any] | None
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    heeds_hangup = signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    with stopped_by([signal.SIGTERM, signal.SIGHUP] if heeds_hangup else [signal.SIGTERM]):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, HANDLED)
        threading.Thread(target=_exit_with_parent, daemon=True).start()
        _answer(pipe, work, fetch)


def _answer(
    pipe: Connection, work: Callable[[Any], object], fetch: Callable[[int], Any] | None
) -> None:
    # A forked worker has the parent's limit on BLAS already.
    with nullcontext() if fetch else single_threaded_blas(), suppress(EOFError, OSError):
        while True:
            message = pipe.recv()
            try:
                result = work(fetch(message) if fetch else message)
            except Exception as error:
                result = error
            pipe.send(result)


class _Worker:
    """Forked, it reads tasks from the memory it shares with us; spawned, it is sent each one."""

    def __init__(self, work: Callable[[Any], object], fetch: Callable[[int], object]) -> None:
        method = start_method()
        self.fetch, self.forked, self.number = fetch, method == "fork", -1
        self.pipe, theirs = multiprocessing.Pipe()
        context: Any = multiprocessing.get_context(method)
        arguments = theirs, work, fetch if self.forked else None
        self.process = context.Process(target=_serve, args=arguments, daemon=True)
        # Held back until the worker has its own handlers, or it would run the parent's.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, HANDLED)
        try:
            self.process.start()
        except OSError as error:
            text = f"Cannot start a worker process: {error.strerror}"
            raise DtifitError(text, FEWER_JOBS) from error
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        theirs.close()

    def assign(self, number: int) -> None:
        self.number = number
        with suppress(OSError):  # if it has died, `collect` will say so
            self.pipe.send(number if self.forked else self.fetch(number))

    def collect(self) -> Any:
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self.stop()
            code = self.process.exitcode
            cause = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
            text = f"A worker process {cause}, most often for lack of memory"
            return WorkerLost(text, Remedy("request more memory"), FEWER_JOBS)

    def stop(self) -> None:
        self.process.terminate()  # which lets it remove its temporary files
        self.process.join(GRACE_SECONDS)
        self.process.kill()
        self.process.join()
        self.pipe.close()


def run_tasks(
    work: Callable[[Task], Result], fetch: Callable[[int], Task], count: int, jobs: int
) -> Generator[tuple[int, Result | Exception], None, None]:
    """Yield (n, work(fetch(n))) as each finishes. A worker's failure is yielded, not raised."""
    # Finding the BLAS libraries takes longer than fitting a few voxels does.
    with single_threaded_blas() if count > 1 else nullcontext():
        if min(jobs, count) <= 1 or multiprocessing.current_process().daemon:
            yield from ((number, work(fetch(number))) for number in range(count))
            return
        numbers, workers = iter(range(count)), list[_Worker]()
        try:
            for _ in range(min(jobs, count)):
                workers.append(_Worker(work, fetch))
                workers[-1].assign(next(numbers))
            busy = {worker.pipe: worker for worker in workers}
            while busy:
                for pipe in wait(list(busy)):
                    worker = busy.pop(pipe)  # type: ignore[call-overload]
                    yield worker.number, (result := worker.collect())
                    if (number := next(numbers, None)) is not None:
                        if isinstance(result, WorkerLost):
                            workers.append(worker := _Worker(work, fetch))
                        worker.assign(number)
                        busy[worker.pipe] = worker
        finally:
            for worker in workers:
                worker.stop()
