"""Every example runs, and does what it says."""

import re
import runpy
import sys

import numpy as np
import psutil
from studies import make_study, statuses
from support import ROOT, SAMPLE, load, run, with_scripts_on_path

import dtifit_psd

EXAMPLES = ROOT / "examples"


def numbers_printed_by(name):
    return [float(n) for n in re.findall(r"\d+\.?\d*", run(sys.executable, EXAMPLES / name).stdout)]


def wording(text):
    """Without numbers, which vary with the machine, and without the page's line breaks."""
    return re.sub(r"\d[\d,.]*(e[-+]\d+)?", "#", text).split()


def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path):
    steps = runpy.run_path(str(ROOT / "docs/run_tutorial.py"))["run_tutorial"](tmp_path)
    shown = [step for step in steps if step.shown]
    assert len(shown) >= 4
    for step in shown:
        assert wording(step.shown) == wording(step.printed), step.commands

    demo = tmp_path / "demo"
    assert statuses(demo / "study") == ["complete"] * 2
    assert len(list(demo.glob("tbss/*.nii.gz"))) == 2
    truth = load(demo / "truth.nii.gz")
    error = {
        name: np.linalg.norm(load(demo / f"maps/{name}_tensor.nii.gz") - truth)
        for name in ("denoised", "plain", "mended", "bad")
    }
    unaligned = dtifit_psd.fit(demo / "raw/dwi.nii.gz", mask=demo / "mask.nii.gz").tensor
    raw_error = np.linalg.norm(load(demo / "maps/raw_tensor.nii.gz") - truth)
    assert raw_error < 0.6 * np.linalg.norm(unaligned[..., *np.triu_indices(3)] - truth)
    assert error["denoised"] < error["plain"] < error["mended"] < error["bad"]


def test_quickstart(tmp_path):
    run("sh", EXAMPLES / "quickstart.sh", tmp_path, env=with_scripts_on_path())
    assert len(list(tmp_path.glob("*_FA.nii.gz"))) == 3


def test_real_scan():
    negative_before, fa_before, negative_after, fa_after = numbers_printed_by("real_scan.py")
    assert negative_before > negative_after == 0
    assert fa_before > 1 >= fa_after


def test_dipy_tracking():
    streamlines, length = numbers_printed_by("dipy_tracking.py")
    assert streamlines > 100
    assert length > 8


def test_projection():
    assert numbers_printed_by("projection.py")[-1] < 0.2


def test_the_papers_experiments(tmp_path):
    run(sys.executable, EXAMPLES / "paper/reproduce.py", tmp_path, "--max-m", 4)
    assert "11 iterations (paper: 11)" in (tmp_path / "tables.md").read_text()
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_the_sample_is_what_its_script_makes(tmp_path):
    run(sys.executable, ROOT / "data/make_sample.py", tmp_path)
    np.testing.assert_allclose(load(tmp_path / "dwi.nii.gz"), load(SAMPLE / "dwi.nii.gz"), atol=1)


def test_slurm_array_as_slurm_would_start_it(tmp_path):
    source, out = make_study(tmp_path / "bids", 3), tmp_path / "out"
    for task, expected in (("2", 1), ("1", 3)):
        env = with_scripts_on_path(SLURM_ARRAY_TASK_ID=task, SLURM_ARRAY_TASK_COUNT="2")
        run("sh", EXAMPLES / "slurm_array.sh", source, out, env=env)
        assert statuses(out).count("complete") == expected


def test_dask_cluster_with_a_stand_in_for_sbatch(tmp_path):
    scripts = {
        "sbatch": 'cp "$1" job.sh; setsid bash job.sh >log 2>&1 & echo Submitted batch job $!',
        "scancel": 'kill -9 "-$1"',
    }
    for name, line in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    env = with_scripts_on_path()
    env["PATH"] = f"{tmp_path}:{env['PATH']}"
    loopback = next(name for name in psutil.net_if_addrs() if name.startswith("lo"))
    words = "--nodes", 1, "--cores", 2, "--interface", loopback, "--maps", "FA"
    source, out = make_study(tmp_path / "bids", 3), tmp_path / "out"
    run(sys.executable, EXAMPLES / "dask_cluster.py", source, out, *words, env=env, cwd=tmp_path)
    assert statuses(out) == ["complete"] * 3
