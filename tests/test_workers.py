"""Worker processes, and how many of them the machine grants."""

import multiprocessing
import os
import sys
import threading
import time

import numpy as np
import pytest
from support import Fit, load, noisy_voxels, run, save
from threadpoolctl import threadpool_info

from dtifit_psd import resources
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import RawTable, interpret
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.phantom import Phantom
from dtifit_psd.pipeline import chunks, parallel
from dtifit_psd.pipeline.passes import fit_in_chunks
from dtifit_psd.pipeline.workers import WorkerLost, run_tasks

WITH_START_METHOD = """
import multiprocessing, sys
from dtifit_psd.cli.main import run
from dtifit_psd.pipeline import parallel, workers

multiprocessing.set_start_method(sys.argv.pop(1))
if sys.argv[1] == "eager":
    parallel.WORTH_WORKERS = parallel.WORTH_MORE_THAN_THREADS = parallel.MOST_THREADS = 1
del sys.argv[1]
start = workers._Worker.__init__
workers._Worker.__init__ = lambda *arguments: print("worker") or start(*arguments)
run()
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("phantom")
    Phantom(shape=(40, 40, 32)).write(folder)
    return folder


@pytest.mark.parametrize("method", ["iwls", "robust"])
def test_results_do_not_depend_on_jobs_or_start_method(tmp_path, folder, method):
    results = []
    for start, jobs in (("fork", 1), ("fork", 3), ("spawn", 2), ("forkserver", 2)):
        words = "fit", folder / "dwi.nii.gz", "--method", method, "-j", jobs, "-fo", tmp_path / "x"
        started = run(sys.executable, "-c", WITH_START_METHOD, start, "eager", *words).stdout.count(
            "worker"
        )
        assert started == (jobs if jobs > 1 else 0)
        results.append([load(tmp_path / f"x_{name}.nii.gz") for name in ("tensor", "V1", "status")])
    np.testing.assert_equal(results[1:], results[:1] * 3)


@pytest.mark.parametrize("method", ["iwls", "robust"])
@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_threads_give_what_processes_give(tmp_path, monkeypatch, folder, method, suffix):
    scan = save(tmp_path / f"dwi{suffix}", load(folder / "dwi.nii.gz").astype(np.int16))
    mask = save(tmp_path / "mask.nii", load(folder / "mask.nii.gz"))
    table = "--bvals", folder / "dwi.bval", "--bvecs", folder / "dwi.bvec"
    monkeypatch.setattr(chunks, "LARGE_CHUNK_VOXELS", 500)
    monkeypatch.setattr(parallel, "WORTH_THREAD", 1)
    monkeypatch.setattr(parallel, "WORTH_WORKERS", 1)
    monkeypatch.setattr(parallel, "WORTH_MORE_THAN_THREADS", 1)
    fitters, run_job = [], chunks.Job.run

    def watched(*arguments):
        fitters[-1].add(threading.get_ident())  # a worker process has a list of its own
        time.sleep(0.002)
        return run_job(*arguments)

    monkeypatch.setattr(chunks.Job, "run", watched)
    results = []
    for jobs in (1, 3, parallel.MOST_THREADS + 1):
        fitters.append(set())
        fit = Fit(tmp_path, scan, *table, "-m", mask, "--method", method, "-j", jobs)
        results.append([fit["tensor"], fit["V1"], fit["status"], fit.said.count("Warning")])
    assert len(fitters[0]) == 1 < len(fitters[1]) <= 3
    np.testing.assert_equal(results[1:], results[:1] * 2)


def test_sums_over_slices_do_not_depend_on_jobs_to_the_last_bit(monkeypatch):
    signal, bvals, bvecs, _ = noisy_voxels(3000)
    table = interpret(RawTable(bvals, bvecs), len(bvals), TableOptions(), Notes())
    design = build_design(table, FitSettings("robust"))
    job = chunks.Job(design, ("FA",), masked=True, slice_sums=("outliers",))
    voxels = chunks.Voxels(signal.T, np.arange(3000), shape=(50, 60, 1))
    monkeypatch.setattr(chunks, "CHUNK_VOXELS", 100)
    monkeypatch.setattr(parallel, "WORTH_WORKERS", 1)
    alone, shared = (fit_in_chunks(job, voxels, jobs).slice_sums for jobs in (1, 2))
    assert alone["outliers"].any()
    np.testing.assert_array_equal(alone["outliers"], shared["outliers"])


def test_a_small_job_stays_in_one_process(tmp_path, folder):
    words = "fit", folder / "dwi.nii.gz", "-j", 8, "-o", tmp_path / "x"
    assert run(sys.executable, "-c", WITH_START_METHOD, "fork", "usual", *words).stdout == ""


def blas_threads(_):
    return {pool["num_threads"] for pool in threadpool_info()}


def test_blas_does_not_oversubscribe():
    assert [threads for _, threads in run_tasks(blas_threads, int, 3, 2)] == [{1}] * 3


def fail_on_some(number):
    if number == 2:
        os.kill(os.getpid(), 9)
    return 12 // (number - 4)


def test_a_failure_or_a_death_costs_only_its_own_task():
    others = set(multiprocessing.active_children())
    results = dict(run_tasks(fail_on_some, int, 7, 2))
    assert isinstance(results.pop(2), WorkerLost)
    assert isinstance(results.pop(4), ZeroDivisionError)
    assert results == {0: -3, 1: -4, 3: -12, 5: 12, 6: 6}
    assert set(multiprocessing.active_children()) <= others


V1, V2 = "4:cpu,cpuacct:/job/step\n3:memory:/job/step\n", "0::/job/step\n"


@pytest.mark.parametrize(
    ("variables", "files", "expected"),
    [
        ({}, {}, 64),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "32"}, {}, 4),
        ({"NSLOTS": "3"}, {}, 3),
        ({"PBS_NUM_PPN": "6", "NCPUS": "500"}, {}, 6),
        ({"OMP_NUM_THREADS": "5,2"}, {}, 5),
        ({"OMP_NUM_THREADS": "", "NSLOTS": "0", "NCPUS": "many"}, {}, 64),
        ({}, {"cgroup": V2, "job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        (
            {},
            {
                "cgroup": V1,
                "cpu,cpuacct/job/cpu.cfs_quota_us": "200",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100",
            },
            2,
        ),
        (
            {},
            {
                "cgroup": V1,
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100",
            },
            64,
        ),
        *(
            (
                {},
                {
                    "cgroup": f"4:{listed}:/docker/1f\n",
                    f"{mounted}/cpu.cfs_quota_us": "300",
                    f"{mounted}/cpu.cfs_period_us": "100",
                },
                3,
            )
            for listed in ("cpu,cpuacct", "cpuacct,cpu")
            for mounted in ("cpu,cpuacct", "cpuacct,cpu", "cpu")
        ),
    ],
)
def test_the_default_jobs_is_what_was_granted(tmp_path, monkeypatch, variables, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", variables)
    for name, text in files.items():
        path = tmp_path / ("proc/self" if name == "cgroup" else "sys/fs/cgroup") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert resources.granted_cores(tmp_path) == expected
