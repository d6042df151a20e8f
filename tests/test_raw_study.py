"""`batch` pairs the runs of a raw BIDS dataset, and joins them."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from studies import table
from support import REAL, cli, load, needs_real_scans, save

from dtifit_psd.phantom import KURTOSIS_PHANTOM, gradient_scheme

SCAN = "sub-1/ses-a/dwi/sub-1_ses-a_dir-AP_dwi"
EPI = "sub-1/ses-a/fmap/sub-1_ses-a_dir-{}_epi"


def add(root, stem, shells=None, shape=(10, 12, 8), **sidecar):
    phantom = replace(KURTOSIS_PHANTOM, shape=shape, shells=shells or {0: 1, 1000: 12}, snr=80)
    (root / stem).parent.mkdir(parents=True, exist_ok=True)
    save(root / f"{stem}.nii.gz", np.stack(list(phantom.volumes()), axis=-1))
    if stem.endswith("_dwi"):
        bvals, bvecs = gradient_scheme(phantom.shells)
        np.savetxt(root / f"{stem}.bval", bvals[None])
        np.savetxt(root / f"{stem}.bvec", bvecs.T)
    (root / f"{stem}.json").write_text(json.dumps(sidecar))


def planned(root, *words):
    lines = cli("batch", root, root / "out", "--dry-run", *words).stdout.splitlines()
    return {line.split()[1].split("/")[-1].removesuffix("_dwi.nii.gz"): line for line in lines}


@pytest.mark.parametrize(
    ("own", "assigned"),
    [
        ({}, {"IntendedFor": f"bids::{SCAN}.nii.gz"}),
        ({}, {"IntendedFor": ["func/x.nii", f"{SCAN.removeprefix('sub-1/')}.nii.gz"]}),
        ({"B0FieldSource": "b0"}, {"B0FieldIdentifier": ["other", "b0"]}),
    ],
)
def test_the_opposite_one_of_the_field_maps_that_are_meant_for_it(tmp_path, own, assigned):
    add(tmp_path, SCAN, **own)
    (tmp_path / "dir-AP_dwi.json").write_text('{"PhaseEncodingDirection": "j-"}')
    add(tmp_path, EPI.format("0"), {0: 1}, PhaseEncodingDirection="j")
    assert "reversed=none" in planned(tmp_path, "--align")["sub-1_ses-a_dir-AP"]
    add(tmp_path, EPI.format("1"), {0: 1}, PhaseEncodingDirection="j-", **assigned)
    add(tmp_path, EPI.format("2"), {0: 1}, PhaseEncodingDirection="j", **assigned)
    assert f"reversed={EPI.format(2)}.nii.gz" in planned(tmp_path, "--align")["sub-1_ses-a_dir-AP"]
    assert "reversed" not in planned(tmp_path)["sub-1_ses-a_dir-AP"].split("  ", 2)[2]


def test_twins_are_paired_run_by_run_and_never_across_axes(tmp_path):
    for name in ("AP_run-1", "AP_run-2", "PA_run-1", "PA_run-2", "LR_run-1"):
        add(tmp_path, f"sub-1/dwi/sub-1_dir-{name}_dwi")
    lines = planned(tmp_path, "--align")
    assert lines["sub-1_dir-AP_run-2"].endswith("reversed=sub-1/dwi/sub-1_dir-PA_run-2_dwi.nii.gz")
    assert lines["sub-1_dir-LR_run-1"].endswith("reversed=none")


def test_a_reversed_run_on_another_grid_is_a_warning_and_no_failure(tmp_path):
    add(tmp_path, SCAN)
    add(tmp_path, SCAN.replace("AP", "PA"), {0: 2}, (10, 12, 9))
    said = cli("batch", tmp_path, tmp_path / "out", "--align").stderr
    assert "distortion was not corrected" in said and "dir-PA_dwi.nii.gz: it is on another" in said


@pytest.mark.parametrize("entity", ["dir", "acq"])
def test_a_short_reversed_run_is_no_failure(tmp_path, entity):
    add(tmp_path, f"sub-1/dwi/sub-1_{entity}-AP_dwi")
    add(tmp_path, f"sub-1/dwi/sub-1_{entity}-PA_dwi", {0: 2, 1000: 3})
    assert "a short reversed run: 1" in cli("batch", tmp_path, tmp_path / "out").stderr
    assert len(planned(tmp_path, "--join")) == 2
    assert list(planned(tmp_path, "--join", "--align")) == ["sub-1"]


def test_which_runs_are_joined_and_under_which_names(tmp_path):
    for run, label in enumerate("aabb", 1):
        add(tmp_path, f"sub-1/dwi/sub-1_run-{run}_dwi", MultipartID=label)
    for name in ("acq-x_run-10", "acq-x_run-2", "rec-other_run-1"):
        add(tmp_path, f"sub-2/dwi/sub-2_{name}_dwi")
    add(tmp_path, "sub-2/dwi/sub-2_acq-fine_dwi", shape=(12, 12, 8))
    lines = planned(tmp_path, "--join")
    assert set(lines) == {
        *("sub-1_run-1_desc-joined", "sub-1_run-3_desc-joined"),
        *("sub-2_acq-x", "sub-2_rec-other_run-1", "sub-2_acq-fine"),
    }
    assert "run-2_dwi.nii.gz+sub-2/dwi/sub-2_acq-x_run-10_dwi.nii.gz " in lines["sub-2_acq-x"]


def test_shells_in_separate_files(tmp_path):
    for b in (1000, 2000):
        add(tmp_path, f"sub-1/dwi/sub-1_acq-b{b}_dwi", {0: 2, b: 20})
    words = "batch", tmp_path, tmp_path / "out", "--model", "dki"
    cli(*words[:3])
    assert cli(*words, status=1).stderr.count("it can be fitted: pass --join") == 2
    cli(*words, "--join")
    rows = {row["scan"]: row for row in table(tmp_path / "out")}
    assert [row["status"] for row in rows.values()].count("complete") == 2
    assert rows["sub-1/dwi/sub-1_dwi.nii.gz"]["dki_volumes_used"] == "44"
    assert planned(tmp_path, "--model", "dki", "--join")["sub-1"].startswith("skip")
    add(tmp_path, "sub-1/dwi/sub-1_acq-b2000_dwi", {0: 3, 2000: 20})
    assert planned(tmp_path, "--model", "dki", "--join")["sub-1"].startswith("fit")


@needs_real_scans
def test_a_raw_study_of_real_pairs(tmp_path):
    def copy(name, stem, endings=("nii.gz", "bval", "bvec", "json")):
        (tmp_path / stem).parent.mkdir(parents=True, exist_ok=True)
        for ending in endings:
            shutil.copyfile(REAL / name / f"dwi.{ending}", tmp_path / f"{stem}.{ending}")

    copy("xa30_ap", "sub-1/dwi/sub-1_dir-AP_dwi")
    copy("xa30_pa", "sub-1/dwi/sub-1_dir-PA_dwi")
    copy("uih_ap", "sub-2/dwi/sub-2_dwi")
    copy("uih_pa", "sub-2/fmap/sub-2_dir-PA_epi", ["nii.gz"])
    (tmp_path / "sub-2/fmap/sub-2_dir-PA_epi.json").write_text(
        '{"IntendedFor": "dwi/sub-2_dwi.nii.gz"}'
    )
    words = "--align", "--join", "--mask", "auto", "--maps", "FA,displacement"
    cli("batch", tmp_path, out := tmp_path / "out", *words)
    first, second = table(out)
    assert (first["volumes_used"], second["reversed"]) == ("42", "sub-2_dir-PA_epi.nii.gz")
    for row in first, second:
        assert (row["corrected"], row["warnings"]) == ("motion, eddy currents, distortion", "n/a")
        assert 0.5 < float(row["distortion_mm"]) < 4
    assert (
        np.abs(load(out / "sub-1/dwi/sub-1_model-tensor_param-displacement_dwimap.nii.gz")).max()
        > 9
    )
    assert "Corrected: motion, eddy currents, distortion" in (out / "index.html").read_text()
    assert all(line.startswith("skip") for line in planned(tmp_path, *words).values())


def test_a_new_reversed_run_refits_and_a_crossed_one_is_no_pair(tmp_path):
    add(tmp_path, SCAN, PhaseEncodingDirection="j-")
    add(tmp_path, other := SCAN.replace("AP", "PA"), {0: 2}, PhaseEncodingDirection="j")
    cli("batch", tmp_path, tmp_path / "out", "--align")
    assert planned(tmp_path, "--align")["sub-1_ses-a_dir-AP"].startswith("skip")
    add(tmp_path, other, {0: 3}, PhaseEncodingDirection="j")
    assert planned(tmp_path, "--align")["sub-1_ses-a_dir-AP"].startswith("fit")
    add(tmp_path, other, {0: 3}, PhaseEncodingDirection="i")
    assert planned(tmp_path, "--align")["sub-1_ses-a_dir-AP"].endswith("reversed=none")


def test_the_group_level_keeps_its_scans_under_force(tmp_path):
    add(tmp_path, SCAN)
    cli("batch", tmp_path, tmp_path / "out")
    (tmp_path / "out/.study.json").unlink()
    assert "Gathered 1 complete" in cli("batch", tmp_path, tmp_path / "out", "group", "-f").stderr


def test_a_warning_about_a_joined_table_names_each_of_its_files(tmp_path):
    add(tmp_path, "sub-1/dwi/sub-1_run-1_dwi")
    add(tmp_path, "sub-1/dwi/sub-1_run-2_dwi", {0: 1, 2000: 12})
    said = cli("batch", tmp_path, tmp_path / "out", "--join").stderr
    assert ": sub-1_run-1_dwi.bval + sub-1_run-2_dwi.bval: shells up to b=2000" in said
