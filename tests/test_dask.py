"""`batch --scheduler` against a real scheduler and two workers, all on loopback."""

import json
import os
import pickle
import signal
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest
from distributed import Client
from studies import make_study, records, statuses
from support import COMMAND, cli, heed_ctrl_c, wait_for

from dtifit_psd.cohort import engines
from dtifit_psd.phantom import Phantom

FILE = "scheduler.json"
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# Run in a worker: one scan ends the process, while its neighbours are still at work.
FATAL_SCAN = """
import os, time
from dtifit_psd.cohort import task
from dtifit_psd.pipeline import run
def run_fit(inputs, *arguments):
    if "sub-01" in inputs.dwi.name:
        time.sleep(0.1)
        os._exit(1)
    time.sleep(0.5)
    return run.run_fit(inputs, *arguments)
task.run_fit = run_fit
"""


@pytest.fixture
def dask(tmp_path):
    """Starts a scheduler or a worker, which meet through scheduler.json."""
    with ExitStack() as stack:

        def start(*words, **variables):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *words, *LOOPBACK, "--scheduler-file", FILE],
                cwd=tmp_path,
                env=os.environ | variables,
                stderr=subprocess.DEVNULL,
                preexec_fn=heed_ctrl_c,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            wait_for(lambda: (tmp_path / FILE).exists() and (tmp_path / FILE).stat().st_size)
            return process

        yield start


@pytest.fixture
def cluster(tmp_path, dask):
    dask("scheduler", "--port", "0")
    workers = [dask("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
    with Client(scheduler_file=str(tmp_path / FILE), timeout=90) as client:
        client.wait_for_workers(2, timeout=90)
    return tmp_path / FILE, workers


def holder_of_a_scan(workers, out):
    """A worker that is in the middle of a scan, by its open lock file."""
    for worker in workers:
        if any(file.path.startswith(str(out)) for file in psutil.Process(worker.pid).open_files()):
            return worker
    return None


def test_a_lost_workers_scan_is_retried(tmp_path, cluster):
    (file, workers), out = cluster, tmp_path / "out"
    Phantom().write(tmp_path / "phantom")
    make_study(tmp_path / "bids", 10, tmp_path / "phantom")
    # Relative paths, from a folder that is not the workers'.
    batch = subprocess.Popen(
        [*COMMAND, "batch", ".", "../out", "--method", "robust", "--scheduler", file],
        cwd=tmp_path / "bids",
    )
    wait_for(lambda: records(out))
    wait_for(lambda: holder_of_a_scan(workers, out)).kill()
    assert len(records(out)) < 10
    assert batch.wait(timeout=120) == 0
    assert statuses(out) == ["complete"] * 10
    assert not list(out.glob("sub-*/dwi/.*"))

    (tmp_path / "bids/sub-04/dwi/sub-04_dwi.bval").write_text("0 1000")
    address = json.loads(file.read_text())["address"]
    assert (
        "Failed: sub-04"
        in cli("batch", tmp_path / "bids", out, "--scheduler", address, status=1).stderr
    )
    assert statuses(out).count("complete") == 9


def test_a_scan_that_kills_its_worker_fails_alone(tmp_path, dask):
    (tmp_path / "fatal.py").write_text(FATAL_SCAN)
    dask("scheduler", "--port", "0", DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0")
    dask("worker", "--nthreads", "3", "--preload", "fatal.py")
    source, out = make_study(tmp_path / "bids", 3), tmp_path / "out"
    said = cli("batch", source, out, "--scheduler", tmp_path / FILE, status=1).stderr
    assert statuses(out) == ["complete", "failed", "complete"]
    assert "Each Dask worker that tried this scan died" in said


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT], ids=["killed", "shut down"])
def test_waiting_is_announced_and_a_lost_scheduler_leaves_scans_pending(tmp_path, dask, ending):
    scheduler = dask("scheduler", "--port", "0")
    source, out = make_study(tmp_path / "bids", 3), tmp_path / "out"
    words = [*COMMAND, "batch", source, out, "--quiet", "--scheduler", tmp_path / FILE]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as batch:
        assert "Waiting for Dask workers" in batch.stderr.readline()
        scheduler.send_signal(ending)
        (message,) = batch.stderr.readlines()
    assert "lost the Dask scheduler" in message
    assert batch.returncode == 1
    assert statuses(out) == ["pending"] * 3


def test_tasks_carry_paths_and_no_arrays(tmp_path, monkeypatch):
    sizes = []

    def weigh(tasks, scheduler):
        sizes.extend(len(pickle.dumps(task)) for task in tasks)
        yield from ()

    monkeypatch.setattr(engines, "run_on_dask", weigh)
    cli("batch", make_study(tmp_path / "bids", 2), tmp_path / "out", "--scheduler", "unused")
    assert len(sizes) == 2
    assert max(sizes) < 3000


def test_a_missing_scheduler_file_or_a_missing_dask_is_explained(tmp_path, monkeypatch):
    words = (
        "batch",
        make_study(tmp_path / "bids", 1),
        tmp_path / "out",
        "--scheduler",
        tmp_path / "none.json",
    )
    assert "no such scheduler file" in cli(*words, status=1).stderr
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "[dask]" in cli(*words, status=1).stderr
