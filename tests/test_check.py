"""`dtifit-psd check` on good, wrong and uninformative scans."""

import json

import nibabel as nib
import numpy as np
import pytest
from support import BRAINS, REAL, SAMPLE, arrays, cli, needs_real_scans, write_scan

import dtifit_psd
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.tissue import is_tissue
from dtifit_psd.phantom import Phantom
from dtifit_psd.qc.axes import CANDIDATES, judge_axes
from dtifit_psd.qc.continuity import Fibres


def check(dwi, *words, status=0):
    return json.loads(cli("check", dwi, "--json", *words, status=status).stdout)


def same_up_to_sign(a, b):
    return np.array_equal(a, b) or np.array_equal(a, np.negative(b))


@pytest.fixture(scope="module")
def phantom(tmp_path_factory):
    folder = tmp_path_factory.mktemp("phantom")
    Phantom(shape=(72, 84, 64)).write(folder)
    return arrays(folder)


@needs_real_scans
@pytest.mark.parametrize("name", BRAINS)
def test_real_brains_as_they_are_and_with_planted_transforms(tmp_path, name):
    right = np.diag([-1, 1, 1]) if name == "canon_sag" else np.eye(3)
    dwi, bvecs = REAL / name / "dwi.nii.gz", right @ np.loadtxt(REAL / name / "dwi.bvec")
    assert same_up_to_sign(
        check(dwi, status=int(name == "canon_sag"))["suggested_bvec_transform"], right
    )
    # All 23 on one brain, and a different three on each of the others.
    for planted in (
        CANDIDATES[1:] if name == "uih_ap" else CANDIDATES[1 + BRAINS.index(name) % 8 :: 8]
    ):
        np.savetxt(tmp_path / "bvec", planted @ bvecs)
        found = check(dwi, "--bvecs", tmp_path / "bvec", status=1)
        assert same_up_to_sign(found["suggested_bvec_transform"] @ planted, np.eye(3))


@pytest.mark.parametrize("handedness", [1, -1])
def test_the_corrected_table_is_written_and_passes(tmp_path, phantom, handedness):
    data, bvals, bvecs = phantom
    # Reversing the storage leaves FSL's bvecs as they were; halving the slices tests voxel size.
    affine, planted = np.diag([-3.5 * handedness, 3.5, 7, 1]), CANDIDATES[14]
    dwi = write_scan(tmp_path, data[::handedness, :, ::2], bvals, planted @ bvecs, affine)
    said = cli("check", dwi, "--write-bvecs", tmp_path / "fixed", status=1).stdout
    assert "axes are wrong" in said
    assert "18 at b=1000" in said
    assert same_up_to_sign(np.loadtxt(tmp_path / "fixed"), bvecs)
    assert check(dwi, "--bvecs", tmp_path / "fixed")["verdict"] == "ok"
    assert (
        "replace an input"
        in cli("check", dwi, "-f", "--write-bvecs", tmp_path / "dwi.bvec", status=1).stderr
    )


def test_the_transform_applies_to_the_file_under_grad_and_flip(tmp_path, phantom):
    data, bvals, bvecs = phantom
    axes = np.array([[0, 0, -1], [-1, 0, 0], [0, -1, 0]])
    dwi = write_scan(
        tmp_path, data, bvals, bvecs, np.block([[3.5 * axes, np.zeros((3, 1))], [np.eye(4)[3]]])
    )
    np.savetxt(tmp_path / "b", np.vstack([np.diag([1, -1, 1]) @ axes @ bvecs, bvals]).T)
    for words, status in (([], 1), (["--flip", "y"], 0)):
        found = check(dwi, "--grad", tmp_path / "b", *words, status=status)
        assert found["suggested_bvec_transform"] == np.diag([1, -1, 1]).tolist()


@pytest.mark.parametrize("kind", ["slab", "noise", "straight", "tiny"])
def test_it_cannot_tell_from_thin_data(tmp_path, phantom, kind):
    data, bvals, bvecs = phantom
    noise = np.random.default_rng(0).normal(0, 40, data.shape)
    data = {
        "slab": data[:, :, 32:35],
        "noise": 1000 * np.exp(-bvals * 1e-3) + 2 * noise,
        "straight": 1000 * np.exp(-bvals * (3e-4 + 1.4e-3 * bvecs[2] ** 2)) + noise,
        "tiny": data[20:26, 20:26, 20:26],
    }[kind]
    dwi = write_scan(tmp_path, data, bvals, bvecs)
    found = check(dwi)
    assert (found["verdict"], found["suggested_bvec_transform"]) == ("cannot tell", None)
    assert "not written" in cli("check", dwi, "--write-bvecs", tmp_path / "fixed", status=1).stderr


@needs_real_scans
def test_the_spinal_cord_is_described_and_left_undecided():
    said = cli("check", REAL / "sct_cord_6dir" / "dwi.nii.gz").stdout
    assert "Cannot tell" in said
    assert "poorly spread" in said


def real_part(name, kind):
    """A thin or coarse scan made from a real one, with its affine."""
    data, bvals, bvecs = arrays(REAL / name)
    affine, middle = nib.load(REAL / name / "dwi.nii.gz").affine, data.shape[2] // 2
    if kind == "coarse":
        x, y, z = np.array(data.shape[:3]) // 2
        data = data[: 2 * x, : 2 * y, : 2 * z].reshape(x, 2, y, 2, z, 2, -1).mean(axis=(1, 3, 5))
        return data, bvals, bvecs, affine @ np.diag([2, 2, 2, 1])
    slices = {"one": [middle], "four": range(middle, middle + 4), "apart": [middle - 6, middle + 4]}
    return data[:, :, slices[kind]], bvals, bvecs, affine


@needs_real_scans
@pytest.mark.parametrize(
    ("kind", "fewest_caught"), [("one", 0), ("apart", 0), ("four", 20), ("coarse", 20)]
)
@pytest.mark.parametrize("name", ["prisma_ortho", "siemens_sag_ap_mosaic", "philips_elition"])
def test_thin_and_coarse_scans_never_get_a_false_verdict(name, kind, fewest_caught):
    data, bvals, bvecs, affine = real_part(name, kind)
    tissue = is_tissue(data[..., bvals > 50].mean(axis=-1).ravel()).reshape(data.shape[:3])
    fit = dtifit_psd.fit(data, bvals, bvecs, tissue, solver="none")
    index = np.ravel_multi_index(np.nonzero(tissue), tissue.shape, order="F")
    verdicts = []
    for planted in CANDIDATES:
        v1 = planted @ fit.evecs[tissue][..., 0].T
        found = judge_axes(
            Fibres(Grid(tissue.shape, affine, True), index, fit.fa[tissue], v1), np.eye(3)
        )
        assert found.transform is None or same_up_to_sign(found.transform @ planted, np.eye(3))
        verdicts.append(found.verdict)
    assert verdicts[0] != "wrong"
    assert "ok" not in verdicts[1:]
    assert verdicts.count("wrong") >= fewest_caught


@needs_real_scans
def test_one_slice_shows_a_flip_within_it_and_says_what_it_cannot_show(tmp_path):
    data, bvals, bvecs, affine = real_part("prisma_ortho", "one")
    right = check(write_scan(tmp_path, data, bvals, bvecs, affine))
    assert right["verdict"] == "cannot tell"
    assert "one slice cannot show the sign" in right["finding"]
    assert {"x y z", "x y -z"} <= set(right["contenders"])
    wrong = check(write_scan(tmp_path, data, bvals, bvecs * [[-1], [1], [1]], affine), status=1)
    assert wrong["suggested_bvec_transform"] is None
    assert "is ahead of it" in wrong["finding"]
    assert set(wrong["contenders"][:2]) == {"-x y z", "x -y z"}


@pytest.mark.parametrize("given", ["joined", "grad"])
def test_other_tables_are_corrected_as_one_table_for_grad(tmp_path, phantom, given):
    data, bvals, bvecs = phantom
    axes = np.array([[0, 0, -1], [-1, 0, 0], [0, -1, 0]])
    affine = np.block([[3.5 * axes, np.zeros((3, 1))], [np.eye(4)[3]]])
    wrong = CANDIDATES[14] @ bvecs
    if given == "joined":
        parts = {"a": [0, *range(2, 11)], "b": [1, *range(11, 20)]}
        order = [*parts["a"], *parts["b"]]
        scans = [
            write_scan(tmp_path / name, data[..., part], bvals[part], wrong[:, part], affine)
            for name, part in parts.items()
        ]
        words = []
    else:
        order, scans = range(20), [write_scan(tmp_path, data, bvals, wrong, affine)]
        np.savetxt(tmp_path / "given.b", np.vstack([axes @ wrong, bvals]).T)
        words = ["--grad", tmp_path / "given.b"]
    said = cli("check", *scans, *words, "--write-bvecs", tmp_path / "fixed.b", status=1).stderr
    assert "Pass it as --grad" in said
    table = np.loadtxt(tmp_path / "fixed.b")
    np.testing.assert_array_equal(table[:, 3], bvals[order])
    assert same_up_to_sign(table[:, :3].round(6), (axes @ bvecs[:, order]).T.round(6))
    assert check(*scans, "--grad", tmp_path / "fixed.b")["verdict"] == "ok"


def test_it_shows_what_the_samples_say_against_the_table(tmp_path):
    data, bvals, bvecs = arrays(SAMPLE)
    dwi = write_scan(tmp_path, np.roll(data, 3, axis=-1), bvals, bvecs)
    said = cli("check", dwi).stdout
    assert f"Warning:    {dwi}: " in said
    assert "volume" in said.split("Warning:")[1]


def test_refused_inputs_are_a_problem():
    assert (
        "swapped"
        in cli(
            "check",
            SAMPLE / "dwi.nii.gz",
            "--bvals",
            SAMPLE / "dwi.bvec",
            "--bvecs",
            SAMPLE / "dwi.bval",
            status=1,
        ).stderr
    )
