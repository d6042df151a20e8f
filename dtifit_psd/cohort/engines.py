"""Where a study's tasks run: this machine's cores, or a Dask cluster. Each yields finished rows."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

from dtifit_psd.cohort.stored_rows import Row
from dtifit_psd.cohort.task import Task, run_task
from dtifit_psd.errors import DtifitError
from dtifit_psd.pipeline.workers import run_tasks

CONNECT_SECONDS = 20


def run_locally(tasks: list[Task], jobs: int) -> Generator[Row, None, None]:
    """A scan to each core, which keeps every core busy even while files inflate."""
    if len(tasks) == 1:
        tasks = [replace(tasks[0], jobs=jobs)]
    with closing(run_tasks(run_task, tasks.__getitem__, len(tasks), jobs)) as results:
        for number, row in results:
            yield tasks[number].failed(row) if isinstance(row, Exception) else row


def run_on_dask(tasks: list[Task], scheduler: str) -> Generator[Row, None, None]:
    """`scheduler` is an address or a scheduler file. Losing it raises `DtifitError`."""
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise DtifitError(
            "--scheduler needs Dask. Install dtifit-psd with its dask extra: pip install '.[dask]'."
        ) from error
    from dtifit_psd.cohort.cluster import run_on_cluster

    yield from run_on_cluster(tasks, scheduler, CONNECT_SECONDS)
