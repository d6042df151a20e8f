"""What `batch` passes over, what it must still fail, and which masks it finds."""

import json
import shutil

import numpy as np
import pytest
from studies import BVALS, DIRECTIONS, add_image, add_scan, make_study, table, uniform_signal
from support import REAL, SAMPLE, cli, load, needs_real_scans

from dtifit_psd.cohort.discovery import discover
from dtifit_psd.cohort.screening import (
    DERIVED,
    REFERENCES,
    SINGLE_VOLUME,
    reason_to_pass_over,
)

SERIES = uniform_signal()
REFERENCE, TRACE = SERIES[..., :1], SERIES[..., 2:].mean(axis=3, keepdims=True)
PAIR = np.concatenate([REFERENCE, TRACE], axis=3)
NONE = np.zeros((len(BVALS), 3))


def reason(root):
    (scan,) = discover(root)
    return reason_to_pass_over(root, scan)


@pytest.mark.parametrize(
    ("label", "data", "bvals", "bvecs", "expected"),
    [
        ("dir-PA", SERIES[..., :2], [0, 0], NONE[:2], REFERENCES),
        ("dir-PA", REFERENCE[..., 0], [0], NONE[:1], REFERENCES),
        ("dir-PA", REFERENCE.repeat(3, 3), [5, 5, 5], DIRECTIONS[2:5], REFERENCES),
        ("dir-PA", REFERENCE.repeat(12, 3), [45, 55] * 6, DIRECTIONS[2:], REFERENCES),
        ("dir-PA", SERIES[..., :2], None, None, REFERENCES),
        ("run-2", TRACE[..., 0], None, None, SINGLE_VOLUME),
        ("run-2", TRACE, [1000], NONE[:1], DERIVED),
        ("run-2", PAIR, [0, 1000], NONE[:2], DERIVED),
        ("run-2", PAIR, [0, 1000], [[0, 0, 0], [0.577] * 3], DERIVED),
        ("acq-TRACEW", PAIR, None, None, DERIVED),
        ("rec-ADC", TRACE, BVALS, DIRECTIONS, DERIVED),
    ],
)
def test_images_that_are_no_series(tmp_path, label, data, bvals, bvecs, expected):
    add_image(tmp_path, f"sub-1/dwi/sub-1_{label}", data, bvals, bvecs)
    assert reason(tmp_path) == expected


@pytest.mark.parametrize(
    ("label", "data", "bvals", "bvecs"),
    [
        ("acq-noTable", SERIES, None, None),
        ("acq-trace", SERIES, None, None),
        ("acq-lostDirections", SERIES, BVALS, NONE),
        ("acq-lostB", SERIES, 0 * BVALS, DIRECTIONS),
        ("acq-lostBoth", SERIES, 0 * BVALS, NONE),
        ("acq-shortTable", SERIES, [0, 0], NONE[:2]),
        ("acq-firstVolumeOnly", REFERENCE, BVALS, DIRECTIONS),
        ("acq-aborted", SERIES[..., :5], BVALS[:5], DIRECTIONS[:5]),
        ("acq-abortedNoTable", SERIES[..., :5], None, None),
        ("acq-otherUnits", SERIES, BVALS / 1000, DIRECTIONS),
        ("acq-lowB", uniform_signal(BVALS / 10), BVALS / 10, DIRECTIONS),
    ],
)
def test_a_series_is_never_passed_over_whatever_its_table(tmp_path, label, data, bvals, bvecs):
    add_image(tmp_path, f"sub-adc/dwi/sub-adc_{label}", data, bvals, bvecs)
    assert reason(tmp_path) is None


@needs_real_scans
@pytest.mark.parametrize("name", ["prisma_ortho", "sct_cord_6dir", "dib_liquid_crystal"])
def test_real_references_are_told_from_a_real_scan_that_lost_its_table(tmp_path, name):
    data, bvals = load(REAL / name / "dwi.nii.gz"), np.loadtxt(REAL / name / "dwi.bval")
    for volumes, expected in ((data, None), (data[..., bvals < 50], REFERENCES)):
        count = volumes.shape[3]
        add_image(tmp_path, "sub-1/dwi/sub-1", volumes, np.zeros(count), np.zeros((count, 3)))
        assert reason(tmp_path) == expected


def test_an_inherited_table_and_the_scanners_image_type(tmp_path):
    for kind in ("bval", "bvec"):
        shutil.copy(SAMPLE / f"dwi.{kind}", tmp_path)
    add_image(tmp_path, "sub-1/dwi/sub-1", SERIES[..., :2])
    assert reason(tmp_path) == REFERENCES
    add_image(tmp_path, "sub-1/dwi/sub-1", PAIR)
    assert reason(tmp_path) is None
    kind = {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "TRACEW"]}
    (tmp_path / "sub-1/dwi/sub-1_dwi.json").write_text(json.dumps(kind))
    assert reason(tmp_path) == DERIVED


@pytest.mark.parametrize(
    ("text", "ignored"),
    [
        ("*run-2*\n", "b"),
        ("\ufeffsub-02/\r\n# *_dwi*\r\n", "c"),
        ("**/dwi/*run-*  \n!*run-1*", "b"),
        ("/dwi/\n!\n\\\n/sub-01/dwi/*run-[1]*", "a"),
    ],
)
def test_bidsignore_has_gits_syntax(tmp_path, text, ignored):
    for stem in ("sub-01/dwi/sub-01_run-1", "sub-01/dwi/sub-01_run-2", "sub-02/dwi/sub-02"):
        add_scan(tmp_path, stem)
    (tmp_path / ".bidsignore").write_bytes(text.encode())
    scans = zip("abc", discover(tmp_path), strict=True)
    assert [letter for letter, scan in scans if scan.ignored] == [ignored]


def test_they_are_counted_and_listed_but_are_no_rows_in_any_shard(tmp_path):
    source, out = make_study(tmp_path / "bids", 2), tmp_path / "out"
    add_image(source, "sub-00/dwi/sub-00_dir-PA", SERIES[..., :2], [0, 0], NONE[:2])
    (source / "sub-01/dwi/sub-01_dwi.nii").write_text("a stray twin")
    (source / ".bidsignore").write_text("*.nii\n")
    listed = cli("batch", source, out, "--dry-run").stdout
    assert "pass  sub-00/dwi/sub-00_dir-PA_dwi.nii.gz  (reference volumes only)" in listed
    for shard in ("1/2", "2/2"):
        cli("batch", source, out, "--shard", shard)
    assert [row["status"] for row in table(out)] == ["complete"] * 2
    assert "sub-00_dir-PA" in (out / "index.html").read_text()
    said = cli("batch", source, out).stderr
    assert (
        "Passed over 2 of the images (reference volumes only: 1; listed in .bidsignore: 1)" in said
    )
    (source / ".bidsignore").write_text("sub-*\n")
    assert "found no scan to fit" in cli("batch", source, out, status=1).stderr


@pytest.mark.parametrize(
    ("names", "found"),
    [
        (["desc-preproc_space-dwi_brainmask"], 0),
        (["space-dwi_desc-brain_mask"], 0),
        (["brainmask"], 0),
        (["desc-preproc_space-dwi_brainmask", "desc-brain_mask"], 1),
        (["desc-preproc_space-T2w_brainmask", "desc-lesion_space-dwi_mask"], None),
    ],
)
def test_masks_as_dhcp_names_them(tmp_path, names, found):
    add_scan(tmp_path, "sub-1/dwi/sub-1_desc-preproc")
    paths = [f"sub-1/dwi/sub-1_{name}.nii.gz" for name in names]
    for path in paths:
        (tmp_path / path).touch()
    assert discover(tmp_path)[0].mask == (None if found is None else paths[found])
