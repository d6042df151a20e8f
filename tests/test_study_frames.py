"""`batch` gives true directions for QSIPrep's output, and leaves every other table alone."""

import json
import re

import numpy as np
import pytest
from studies import AXIS, BVALS, DIRECTIONS, LAS, add_image, records, uniform_signal
from support import cli, load, needs, run

STEM = "sub-01/dwi/sub-01_space-ACPC_desc-preproc"
LPS = np.diag([-2.0, -2, 2, 1])
# DIRECTIONS are in world axes. These are the same, as a .bvec of an LPS image.
QSIPREP_BVECS, FSL_BVECS = DIRECTIONS * [-1, -1, 1], DIRECTIONS * [1, -1, 1]
MAPS = "--maps", "V1", "--tensor-format", "mrtrix"


def made_by(*names):
    return {"GeneratedBy": [{"Name": name} for name in names]}


QSIPREP = made_by("qsiprep")


@pytest.fixture
def dataset(tmp_path):
    def make(description, bvecs, world=DIRECTIONS, affine=LPS):
        root = tmp_path / "in"
        add_image(root, STEM, uniform_signal(), BVALS, bvecs, affine)
        if world is not None:
            np.savetxt(root / f"{STEM}_dwi.b", np.c_[world, BVALS], header="command_history: x")
        if description:
            (root / "dataset_description.json").write_text(json.dumps(description))
        return root

    return make


def fit(root, *words):
    """V1's angle from the truth in degrees, and what was said."""
    said = cli("batch", root, root.parent / "out", *MAPS, *words).stderr
    v1 = load(next(root.parent.glob("out/sub-01/dwi/*-v1_dwimap.nii.gz")))[0, 0, 0]
    return np.degrees(np.arccos(min(abs(v1 @ AXIS), 1))), said


@pytest.mark.parametrize(
    "description",
    [
        QSIPREP,
        made_by("QSIPrep 1.0.1", "dcm2niix"),
        {"PipelineDescription": {"Name": "qsiprep"}},
        made_by("my-copy", "qsiprep"),
        {"GeneratedBy": 7},
        None,
    ],
)
@pytest.mark.parametrize("bvecs", [QSIPREP_BVECS, FSL_BVECS], ids=["voxel axes", "FSL's frame"])
def test_with_its_world_table_a_scan_is_right_in_silence(dataset, description, bvecs):
    angle, said = fit(dataset(description, bvecs))
    assert angle < 0.1
    assert "Warning" not in said


@pytest.mark.parametrize("content", [None, "", "0 0 0 0\n1 0 0 1000\n"])
def test_without_a_usable_world_table_the_rule_is_applied_and_named(dataset, content):
    root = dataset(QSIPREP, QSIPREP_BVECS, world=None)
    if content is not None:
        (root / f"{STEM}_dwi.b").write_text(content)
    angle, said = fit(root, "--quiet")
    assert angle < 0.1
    assert "no usable .b" in said


def test_a_negative_determinant_needs_no_correction(dataset):
    angle, said = fit(dataset(QSIPREP, DIRECTIONS * [-1, 1, 1], world=None, affine=LAS))
    assert angle < 0.1
    assert "Warning" not in said


@pytest.mark.parametrize(
    ("description", "warned"),
    [(made_by("my-eddy", "qsiprep"), True), (None, True), (made_by("my-eddy"), False)],
)
def test_a_table_that_may_have_been_rewritten_is_read_as_bids_says(dataset, description, warned):
    angle, said = fit(dataset(description, FSL_BVECS, world=None))
    assert angle < 0.1
    assert ("If it is still as QSIPrep wrote it" in said) == warned


def test_a_later_pipelines_stale_world_table_is_named_and_not_used(dataset):
    angle, said = fit(dataset(made_by("my-eddy", "qsiprep"), FSL_BVECS, DIRECTIONS[:, [1, 2, 0]]))
    assert angle < 0.1
    assert re.search(r"Warning: .*_dwi\.b\b", said)


@pytest.mark.parametrize("world", [DIRECTIONS, None], ids=["with .b", "without"])
@pytest.mark.parametrize("flip", ["x", "y,z"])
def test_a_users_own_flip_is_not_undone(dataset, world, flip):
    angle, said = fit(dataset(QSIPREP, QSIPREP_BVECS, world), "--flip", flip)
    assert angle < 0.1
    assert "Warning" not in said


@pytest.mark.parametrize("world", [DIRECTIONS, None], ids=["with .b", "without"])
def test_a_flip_that_leaves_the_mirror_in_is_warned_of(dataset, world):
    angle, said = fit(dataset(QSIPREP, QSIPREP_BVECS, world), "--flip", "y")
    assert angle > 20
    assert "Warning" in said


@pytest.mark.parametrize(
    ("bvecs", "world", "words", "again"),
    [
        (QSIPREP_BVECS, DIRECTIONS, [], True),
        (QSIPREP_BVECS, None, [], True),
        (FSL_BVECS, DIRECTIONS, [], False),
        (QSIPREP_BVECS, DIRECTIONS, ["--flip", "x"], False),
        (QSIPREP_BVECS, None, ["--flip", "x"], False),
    ],
)
def test_only_stored_scans_that_were_wrong_are_fitted_again(dataset, bvecs, world, words, again):
    # With nothing to show its maker, it is fitted and fingerprinted as version 0.1.0 did.
    root = dataset(made_by("other"), bvecs, world=None)
    fit(root, *words)
    stored = records(root.parent / "out")
    if world is not None:
        np.savetxt(root / f"{STEM}_dwi.b", np.c_[world, BVALS])
    (root / "dataset_description.json").write_text(json.dumps(QSIPREP))
    assert fit(root, *words)[0] < 0.1
    assert (records(root.parent / "out") != stored) == again
    assert "Fitted 0 scans, skipped 1" in fit(root, *words)[1]


def test_a_changed_world_table_is_noticed(dataset):
    root = dataset(QSIPREP, QSIPREP_BVECS)
    fit(root)
    np.savetxt(root / f"{STEM}_dwi.b", np.c_[DIRECTIONS[:, [1, 2, 0]], BVALS])
    angle, said = fit(root)
    assert angle > 20
    assert "Warning" in said


@needs("mrinfo")
def test_these_tests_frames_are_mrtrixs(dataset):
    stem = dataset(None, FSL_BVECS) / f"{STEM}_dwi"
    table = run("mrinfo", f"{stem}.nii.gz", "-fslgrad", f"{stem}.bvec", f"{stem}.bval", "-dwgrad")
    np.testing.assert_allclose(np.loadtxt(table.stdout.splitlines())[:, :3], DIRECTIONS, atol=1e-5)
