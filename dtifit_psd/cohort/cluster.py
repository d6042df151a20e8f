"""Run a study's tasks on a Dask cluster, whose workers and scheduler may die. It loads Dask."""

import logging
import os
import queue
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress

from distributed import Client, Future, KilledWorker

from dtifit_psd.cohort.stored_rows import Row
from dtifit_psd.cohort.task import Task, run_task
from dtifit_psd.errors import LESS_MEMORY, DtifitError
from dtifit_psd.notes import Remedy
from dtifit_psd.pipeline.workers import WorkerLost

ANSWER_SECONDS = 120  # a scheduler that is silent for this long is lost
KILLED = "Each Dask worker that tried this scan died, most often for lack of memory"
IDLE_SECONDS = 2  # without a result, before asking whether there are workers
log = logging.getLogger(__name__)


def run_on_cluster(tasks: list[Task], scheduler: str, connect_seconds: float) -> Iterator[Row]:
    """Yield each scan's row as it finishes.

    Dask reruns a lost worker's tasks, but it blames them all for the death, and gives up on a task
    that has been blamed a few times. So those get another turn at the end, one at a time.
    """
    with _connect(scheduler, connect_seconds) as client:
        cluster, blamed = _Cluster(client), []
        try:
            for task, row in cluster.run(tasks):
                if row:
                    yield row
                else:
                    blamed.append(task)
            for task in blamed:
                ((_, row),) = cluster.run([task])
                yield row or task.failed(
                    WorkerLost(KILLED, Remedy("give the workers more"), *LESS_MEMORY)
                )
        except Exception as error:
            if client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise DtifitError(
                f"{scheduler}: lost the Dask scheduler. Unfinished scans stay pending: "
                "start the cluster and run this again."
            ) from error


@contextmanager
def _connect(scheduler: str, seconds: float) -> Iterator[Client]:
    is_file = os.path.isfile(scheduler)
    if not is_file and ":" not in scheduler:
        raise DtifitError(f"{scheduler}: no such scheduler file. Give one, or tcp://HOST:PORT.")
    try:
        where = {"scheduler_file" if is_file else "address": scheduler}
        client = Client(**where, timeout=seconds, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DtifitError(
            f"{scheduler}: cannot reach the Dask scheduler ({error}). Check that it is running."
        ) from error
    with _without_connection_logs():
        try:
            yield client
        finally:
            with suppress(OSError, CancelledError):
                client.close(timeout=seconds)


@contextmanager
def _without_connection_logs() -> Iterator[None]:
    """These log a traceback for every call that a lost scheduler breaks."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class _Cluster:
    """Once the scheduler is lost, its methods raise whatever Dask does."""

    def __init__(self, client: Client) -> None:
        self.client, self.said_waiting = client, False

    def run(self, tasks: list[Task]) -> Iterator[tuple[Task, Row | None]]:
        """Each task with its row, or with None if Dask gave up on it for its workers' deaths."""
        self._check_workers()
        done: queue.SimpleQueue[Future] = queue.SimpleQueue()
        running = dict(zip(self.client.map(run_task, tasks, pure=False), tasks, strict=True))
        for future in running:
            future.add_done_callback(done.put)
        while running:
            try:
                future = done.get(timeout=IDLE_SECONDS)
            except queue.Empty:
                self._check_workers()
                continue
            task = running.pop(future)
            row = self._row(future, task)
            future.release()
            self.said_waiting = False
            yield task, row

    def _row(self, future: Future, task: Task) -> Row | None:
        while True:
            try:
                return future.result(timeout=ANSWER_SECONDS)
            except KilledWorker:
                return None
            except Exception as error:
                if future.status == "error":
                    return task.failed(error)
                if not isinstance(error, TimeoutError):
                    raise
            self._check_workers()  # the worker died with the result, so the scan runs again

    def _check_workers(self) -> None:
        client = self.client
        if client.status != "running":
            raise ConnectionError
        workers = client.sync(client.scheduler.ncores, callback_timeout=ANSWER_SECONDS)
        if not workers and not self.said_waiting:
            log.warning("Waiting for Dask workers: the scheduler has none at present.")
            self.said_waiting = True
