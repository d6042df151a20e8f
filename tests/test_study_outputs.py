"""What `batch` writes and says: sidecars, the table's figures, verdicts, and two models at once."""

import gc
import json
import os
import pty
import re
import shutil
import subprocess
import sys
import tarfile
import termios
import tracemalloc
from contextlib import suppress

import nibabel as nib
import numpy as np
import pytest
from studies import add_image, add_scan, make_study, records, statuses, table, uniform_signal
from support import COMMAND, ROOT, SAMPLE, cli, run, with_scripts_on_path

from dtifit_psd.phantom import Phantom, gradient_scheme

RESAMPLED = "sub-01/dwi/sub-01_space-ACPC_res-2_desc-preproc"


def sidecars(out):
    """By param label."""
    paths = out.glob("sub-01/dwi/*_dwimap.json")
    return {re.search(r"param-(\w+)_", p.name)[1]: json.loads(p.read_text()) for p in paths}


def validator_errors(folder):
    env = with_scripts_on_path(DENO_NO_UPDATE_CHECK="1")
    words = ["bids-validator-deno", folder, "--format", "json"]
    issues = json.loads(subprocess.run(words, capture_output=True, env=env).stdout)["issues"]
    return {i.get("subCode") or i["code"] for i in issues["issues"] if i["severity"] == "error"}


@pytest.fixture(scope="module")
def every_map(tmp_path_factory):
    root = tmp_path_factory.mktemp("every_map")
    add_scan(root / "in", RESAMPLED, mask="sub-01_space-ACPC_res-2_desc-brain")
    cli("batch", root / "in", root / "out", "--maps", "all", "--report")
    return root / "out"


@pytest.fixture
def released(tmp_path):
    with tarfile.open(ROOT / "tests/released/study-0.1.0.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "bids", tmp_path / "default"


@pytest.fixture(scope="module")
def two_shells(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_shells")
    Phantom((16, 16, 12), {0: 2, 1000: 15, 2000: 15}, snr=40).write(folder)
    return folder


def test_sidecars_meet_the_draft(every_map):
    found = sidecars(every_map)
    for label, sidecar in found.items():
        image = nib.load(next(every_map.glob(f"sub-01/dwi/*param-{label}_dwimap.nii.gz")))
        encoding = sidecar.get("OrientationEncoding")
        assert label.isalnum()
        assert (encoding is not None) == (image.ndim == 4), label
        if encoding and encoding["Type"] != "scalar":
            assert image.shape[encoding["EncodingAxis"]] == (6 if label == "diffusivity" else 3)
        assert (
            sidecar["Resolution"]
            == " x ".join(map("{:g}".format, image.header["pixdim"][1:4])) + " mm"
        )
        assert sidecar["SkullStripped"] is True
        assert sidecar["SpatialReference"].endswith(f"{RESAMPLED}_dwi.nii.gz")
    assert not {"NonNegativity"} & {key for name in ("v1", "v2", "v3", "mo") for key in found[name]}
    assert [found[name]["Units"] for name in ("md", "fa", "s0")] == ["mm^2/s", "1", "arbitrary"]


def test_the_validator_passes_the_output(every_map, tmp_path):
    assert validator_errors(every_map) == set()
    # It does not know _dwimap, so show it a map and its sidecar under a suffix that it does know.
    copy = shutil.copytree(every_map, tmp_path / "copy")
    for extension in ("nii.gz", "json"):
        next(copy.glob(f"sub-01/dwi/*-fa_dwimap.{extension}")).rename(
            copy / f"{RESAMPLED}_FA.{extension}"
        )
    assert validator_errors(copy) == set()
    (copy / f"{RESAMPLED}_FA.json").write_text("{}")
    assert validator_errors(copy) == {"SkullStripped", "SpatialReference", "Resolution"}


@pytest.mark.parametrize(
    ("form", "axis", "warned"), [("fsl", 3, False), ("mrtrix", 3, True), ("nifti", 4, True)]
)
def test_a_format_that_breaks_the_drafts_order_is_warned_of(tmp_path, form, axis, warned):
    source, out = make_study(tmp_path / "bids", 2), tmp_path / "out"
    said = cli("batch", source, out, "--tensor-format", form, "-qj1").stderr
    assert said.count("the BIDS draft requires") == warned
    tensor = sidecars(out)["diffusivity"]
    assert (tensor["OrientationEncoding"]["EncodingAxis"], tensor["SkullStripped"]) == (axis, False)
    assert not {"SpatialReference", "Resolution"} & set(tensor)


def test_tissue_figures_do_not_depend_on_a_mask(tmp_path):
    Phantom((24, 28, 20), snr=25).write(tmp_path)
    add_scan(source := tmp_path / "bids", "sub-1/dwi/sub-1", mask="sub-1", source=tmp_path)
    add_scan(source, "sub-2/dwi/sub-2", source=tmp_path)
    script = "import sys; from dtifit_psd.cli.main import main; main(standalone_mode=False)\n"
    script += "print('matplotlib' in sys.modules)"
    done = run(sys.executable, "-c", script, "batch", source, tmp_path / "out", "-qj1")
    assert done.stdout == "False\n"
    assert "only some scans have masks: none for 1 of 2, such as sub-2" in done.stderr
    masked, unmasked = table(tmp_path / "out")
    assert float(unmasked["median_FA"]) > 2 * float(masked["median_FA"])
    for column in ("tissue_FA", "tissue_MD", "SNR"):
        assert float(unmasked[column]) == pytest.approx(float(masked[column]), rel=0.05)
    assert float(masked["SNR"]) == pytest.approx(25, rel=0.2)
    assert float(masked["motion_mm"]) < 1
    assert "Warning" not in cli("batch", source, tmp_path / "out", "--mask", "none").stderr


def test_a_released_study_says_what_it_lacks_and_becomes_valid(released):
    source, out = released
    with open(out / ".bidsignore", "a") as file:
        file.write("my notes.txt")
    said = cli("batch", source, out).stderr
    assert "An earlier version fitted 2 of the scans" in said
    assert {row[column] for row in table(out) for column in ("tissue_FA", "SNR")} == {"n/a"}
    assert {"my notes.txt", "*_dwimap.*"} < set((out / ".bidsignore").read_text().splitlines())
    assert "An earlier version" not in cli("batch", source, out, "--force").stderr
    assert 0 < float(table(out)[0]["tissue_FA"]) < 1


def test_all_maps_means_those_that_a_scan_can_give(tmp_path):
    source, out = make_study(tmp_path / "bids", 1), tmp_path / "out"
    scheme = gradient_scheme({0: 1, 1000: 6})
    add_image(source, "sub-01/dwi/sub-01", uniform_signal(*scheme), *scheme)
    cli("batch", source, out, "--maps", "all")
    assert [path.name[:6] for path in out.glob("*/dwi/*param-fasd_dwimap.json")] == ["sub-00"]
    assert "Fitted 0 scans, skipped 2" in cli("batch", source, out, "--maps", "all").stderr
    cli("batch", source, out, "--maps", "FA_sd", status=1)
    assert statuses(out) == ["complete", "failed"]


def test_maps_added_since_a_release_refit_it_only_when_named(tmp_path):
    source, out = make_study(tmp_path / "bids", 1), tmp_path / "out"
    cli("batch", source, out, "--maps", "all")
    record = json.loads((path := next(out.glob("*/dwi/*_fit.json"))).read_text())
    del record["settings"]["model"]
    path.write_text(json.dumps(record))
    next(out.glob("*/dwi/*implausible_dwimap.nii.gz")).unlink()
    assert "Fitted 0" in cli("batch", source, out, "--maps", "all").stderr
    assert "Fitted 1" in cli("batch", source, out, "--maps", "all,implausible").stderr


def test_kurtosis_fits_live_beside_tensor_fits(tmp_path, two_shells):
    source, out = make_study(tmp_path / "bids", 2, two_shells), tmp_path / "out"
    add_scan(source, "sub-02/dwi/sub-02")  # one shell
    tensor_words = "batch", source, out, "--bmax", 1000
    cli(*tensor_words)
    tensor_rows, tensor_records = table(out), records(out)
    cli("batch", source, out, "--model", "dki", status=1)
    assert "Fitted 0 scans, skipped 3" in cli(*tensor_words).stderr
    rows = table(out)
    assert all(before.items() < now.items() for before, now in zip(tensor_rows, rows, strict=True))
    assert [row["dki_status"] for row in rows] == ["complete", "complete", "failed"]
    assert abs(float(rows[0]["dki_tissue_MK"])) < 0.5
    for name, time in tensor_records.items():
        assert next(out.glob(f"{name}/dwi/*model-tensor_fit.json")).stat().st_mtime_ns == time
    assert "skipped 2" in cli("batch", source, out, "--model", "dki", status=1).stderr
    assert "Kurtosis fits" in (out / "index.html").read_text()


@pytest.mark.parametrize("form", ["fsl", "mrtrix"])
def test_a_kurtosis_study_alone(tmp_path, two_shells, form):
    source, out = make_study(tmp_path / "bids", 2, two_shells), tmp_path / "out"
    cli("batch", source, out, "--model", "dki", "--tensor-format", form)
    assert {(row["status"], row["model"]) for row in table(out)} == {("complete", "dki")}
    assert all("_model-dki_" in path.name for path in out.glob("sub-01/dwi/*"))
    kurtosis = sidecars(out)["kurtosis"]
    record = json.loads(next(out.glob("sub-01/dwi/*_fit.json")).read_text())
    assert kurtosis["OrientationEncoding"]["Order"] == record["kurtosis"]["order"]
    assert kurtosis["Model"]["Parameters"]["KurtosisBound"] == "decay"


def test_denoising_is_stated_and_is_another_fit(tmp_path):
    source, out = make_study(tmp_path / "bids", 2), tmp_path / "out"
    cli("batch", source, out)
    for fitted in (2, 0):
        assert f"Fitted {fitted}" in cli("batch", source, out, "--denoise", "local").stderr
    assert sidecars(out)["fa"]["Model"]["Parameters"]["Denoising"] == "local"


def test_verdicts_reach_the_terminal(tmp_path):
    Phantom().write(tmp_path)
    source, out = make_study(tmp_path / "bids", 2, tmp_path), tmp_path / "out"
    mirrored = np.loadtxt(tmp_path / "dwi.bvec") * [[-1], [1], [1]]
    np.savetxt(source / "sub-01/dwi/sub-01_dwi.bvec", mirrored)
    good, bad = (out / f"sub-0{n}/dwi/sub-0{n}_model-tensor_report.html" for n in range(2))
    words = "batch", source, out, "--report"
    *causes, verdict = cli(*words, "--quiet").stderr.splitlines()
    assert verdict.startswith("Warning: sub-01") and verdict.endswith(f"Report: {bad}")
    assert any("sub-01_dwi.bvec" in cause for cause in causes)
    assert "stored verdict is not good for 1" in cli(*words, "--quiet").stderr
    said = cli(*words, "--force", "--participant-label", "00").stderr
    assert said.startswith("sub-00") and f"No problem found. Report: {good}\n" in said


def test_the_levels_of_a_bids_app(tmp_path):
    source, out = make_study(tmp_path / "bids", 3), tmp_path / "out"
    cli("batch", source, out, "participant", "--participant_label", "00", "--n_cpus", 1)
    cli("batch", source, out, "--participant_label", "02", "participant", "--skip_bids_validator")
    (out / ".study.json").unlink()
    assert "Gathered 2 complete scans; 1 pending" in cli("batch", source, out, "group").stderr
    assert statuses(out) == ["complete", "pending", "complete"]
    assert "'participant', 'group'" in cli("batch", source, out, "session", status=2).stderr


def test_a_message_starts_on_a_clear_line_and_the_bar_returns(tmp_path):
    source = make_study(tmp_path / "bids", 2)
    (source / "sub-00/dwi/sub-00_dwi.bvec").write_text((SAMPLE / "dwi.bval").read_text())
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    batch = subprocess.Popen([*COMMAND, "batch", source, tmp_path / "out", "-j1"], stderr=terminal)
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while piece := os.read(screen, 4096):
            shown += piece
    os.close(screen)
    assert batch.wait() == 1
    assert re.search(rb"Fitting[^\r]*\r +\rFailed: sub-00[^\r]*\r\n\rFitting", shown)


def test_a_study_keeps_no_arrays_of_its_finished_scans(tmp_path):
    Phantom((32, 32, 24)).write(tmp_path / "phantom")

    def left_after(count):
        study = make_study(tmp_path / f"bids{count}", count, tmp_path / "phantom")
        gc.collect()
        gc.disable()  # as the command nearly does
        tracemalloc.start()
        try:
            cli("batch", study, tmp_path / f"out{count}", "--jobs", 1)
            return tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
            gc.enable()

    left_after(1)  # imports and caches
    assert left_after(6) - left_after(2) < 500_000
