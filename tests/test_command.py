"""The `fit` and `demo` commands: files, headers, messages and exit statuses."""

import json
import os
import pty
import subprocess
import sys
import termios

import nibabel as nib
import numpy as np
import pytest
from support import COMMAND, FSL_ORDER, SAMPLE, Fit, arrays, cli, load, refusal, run

import dtifit_psd
from dtifit_psd.fitting.settings import METHODS
from dtifit_psd.kernel import library

DWI = SAMPLE / "dwi.nii.gz"
DEFAULT = "tensor FA MD AD RD MO S0 L1 L2 L3 V1 V2 V3 iterations status"


def test_the_bare_command_writes_the_default_maps_here(tmp_path):
    done = run(*COMMAND, "fit", DWI, cwd=tmp_path)
    assert done.stdout == ""
    assert "Fitted 2,688 voxels to 13 volumes" in done.stderr
    assert len(done.stderr.splitlines()) == 4
    expected = {f"dwi_{name}.nii.gz" for name in DEFAULT.split()} | {"dwi_fit.json"}
    assert set(os.listdir(tmp_path)) == expected
    record = json.loads((tmp_path / "dwi_fit.json").read_text())
    assert record["command"] == ["dtifit-psd", "fit", str(DWI)]
    assert record["tensor"]["order"] == ["xx", "xy", "xz", "yy", "yz", "zz"]
    assert record["iterations"]["max"] == load(tmp_path / "dwi_iterations.nii.gz").max() > 0
    assert record["voxels"]["constrained"] == (load(tmp_path / "dwi_status.nii.gz") % 4 > 1).sum()
    assert 0 < record["worst_gap"] <= 1e-12


def test_headers_carry_types_ranges_and_intents(clean):
    headers = {name: nib.load(clean.path(name)).header for name in DEFAULT.split()}
    types = {name: header.get_data_dtype().name for name, header in headers.items()}
    assert (types.pop("iterations"), types.pop("status"), set(types.values())) == (
        "int16",
        "uint8",
        {"float32"},
    )
    assert (headers["FA"]["cal_min"], headers["FA"]["cal_max"]) == (0, 1)
    assert headers["V1"]["intent_code"] == 2003
    assert 500 < headers["S0"]["cal_max"] < 1500


def test_the_maps_describe_the_stored_tensor(clean):
    values = np.stack([clean[f"L{n}"] for n in (1, 2, 3)], axis=-1)
    vectors = np.stack([clean[f"V{n}"] for n in (1, 2, 3)], axis=-1)
    np.testing.assert_allclose(vectors * values[..., None, :] @ vectors.mT, clean.tensor, atol=5e-9)
    assert (np.diff(values) <= 0).all()
    np.testing.assert_allclose(clean["MD"], (clean["AD"] + 2 * clean["RD"]) / 3, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_command_and_the_api_agree(tmp_path, method):
    found, result = (
        Fit(tmp_path, DWI, "--method", method),
        dtifit_psd.fit(*arrays(SAMPLE), method=method),
    )
    np.testing.assert_allclose(found.tensor, result.tensor, atol=1e-9, rtol=1e-6)
    np.testing.assert_allclose(found["V1"], result.evecs[..., 0], atol=1e-4)


def test_maps_are_chosen_in_any_case_and_can_be_uncompressed(tmp_path):
    said = cli(
        "fit", DWI, "--maps", "fa,COLOURFA, Gap", "--no-compress", "-q", "-o", f"{tmp_path}/a/b/"
    ).stderr
    assert sorted(os.listdir(tmp_path / "a/b")) == [
        "dwi_FA.nii",
        "dwi_colorFA.nii",
        "dwi_fit.json",
        "dwi_gap.nii",
    ]
    assert said == ""


@pytest.mark.parametrize(
    "words",
    [
        ["--maps", "FA,nonsense"], ["--gamma", 1], ["--sigma", 0.95], ["--jobs", 0],
        ["--min-eigenvalue", -1], ["--max-iter", 0], ["--grad", "x", "--bvals"], ["--mask", ""],
        ["--exclude", "x"], ["--bmax", -5], ["--tol", "nan"],
    ],
)  # fmt: skip
def test_bad_usage_has_status_2(tmp_path, words):
    assert refusal(tmp_path, DWI, *words, status=2).startswith("Error: ")


def test_uncertified_voxels_are_flagged_and_still_positive(tmp_path):
    found = Fit(tmp_path, DWI, "--max-iter", 2)
    assert found.record["voxels"]["uncertified"] == (found["status"] % 16 >= 8).sum() > 100
    assert "not certified" in found.said
    assert (np.linalg.eigvalsh(found.tensor) > 0).all()


def test_existing_outputs_are_refused_and_inputs_are_never_replaced(tmp_path, scan):
    (tmp_path / "x_V2.nii.gz").write_text("earlier")
    assert "--force" in cli("fit", DWI, "-o", tmp_path / "x", status=1).stderr
    assert sorted(os.listdir(tmp_path)) == ["scan", "x_V2.nii.gz"]
    cli("fit", DWI, "-o", tmp_path / "x", "--force")
    assert "earlier run" in cli("fit", DWI, "-o", tmp_path / "x", "-f", "--maps", "FA").stderr

    mask = (scan / "mask.nii.gz").rename(scan / "x_mask.nii.gz")
    said = cli("fit", DWI, "-m", mask, "-o", scan / "x", "--maps", "all", "-f", status=1).stderr
    assert "would replace an input" in said
    assert mask.read_bytes() == (SAMPLE / "mask.nii.gz").read_bytes()


def test_a_file_name_cannot_drive_the_terminal(tmp_path):
    assert "a\\x1b[2J\\n.nii" in refusal(tmp_path, tmp_path / "a\x1b[2J\n.nii")


def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([*COMMAND, "fit", DWI], cwd=tmp_path, stderr=theirs, check=True)
    assert b"Fitting:" in os.read(ours, 1 << 16)


def test_help_and_version_load_nothing_heavy():
    script = "import sys; from dtifit_psd.cli.main import main\n"
    script += "for a in (['-h'], ['--version'], ['fit', '-h']): main(a, standalone_mode=False)\n"
    script += "assert not {'numpy', 'nibabel'} & set(sys.modules)"
    said = run(sys.executable, "-c", script).stdout
    assert f"(kernel: {library.describe()})" in said
    assert "dtifit-psd fit dwi.nii.gz --bvals --bvecs" in said


def test_a_plain_fit_loads_none_of_the_optional_libraries(tmp_path):
    script = "import sys; from dtifit_psd.cli.main import main; main(standalone_mode=False)\n"
    script += "print({'dipy', 'matplotlib', 'jinja2', 'dask', 'scipy.linalg'} & set(sys.modules))"
    assert run(sys.executable, "-c", script, "fit", DWI, cwd=tmp_path).stdout == "set()\n"


def test_the_demo_gives_the_solver_work_and_recovers_its_truth(tmp_path):
    assert "dti_report.html" in cli("demo", tmp_path).stderr
    record, inside = (
        json.loads((tmp_path / "dti_fit.json").read_text()),
        load(tmp_path / "mask.nii.gz") > 0,
    )
    assert record["voxels"]["constrained"] > 300
    assert record["quality"]["verdict"] == "good"
    error = (load(tmp_path / "dti_tensor.nii.gz") - load(tmp_path / "truth.nii.gz"))[inside][
        ..., FSL_ORDER
    ]
    assert np.median(np.abs(error)) < 1e-4
    assert "--force" in cli("demo", tmp_path, status=1).stderr


def test_the_summary_is_short_and_the_help_ends_with_the_solver(tmp_path):
    lines = Fit(tmp_path, DWI, "--method", "robust", "--denoise", "local").said.splitlines()
    assert len(lines) <= 6 and max(map(len, lines[:-1])) <= 80
    headings = [line for line in cli("fit", "--help").stdout.splitlines() if line[:1].isupper()]
    assert (headings[1], headings[-1]) == ("The scan:", "The solver:")


def test_the_records_medians_are_those_of_the_maps(clean):
    fitted = clean["status"] % 2 == 1
    assert clean.record["median"]["FA"] == pytest.approx(np.median(clean["FA"][fitted]), abs=0.002)
