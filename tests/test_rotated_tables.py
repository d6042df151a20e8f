"""`dtifit-psd check` on tables that are rotated against their image, and on parallel fibres."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import REAL, cli, needs_real_scans, write_scan

from dtifit_psd.phantom import Phantom, gradient_scheme, rician, spread_directions
from dtifit_psd.qc import axes
from dtifit_psd.qc.continuity import Votes

TILT = Rotation.from_euler("xz", [18, 9], degrees=True).as_matrix() @ np.diag([-1, 1, 1])
TILTED = nib.affines.from_matvec(3 * TILT)


def check(dwi, *words, status):
    return json.loads(cli("check", dwi, "--json", *words, status=status).stdout)


def turn(degrees, axis=(1, 2, 2)):
    return Rotation.from_rotvec(np.radians(degrees) * np.divide(axis, 3)).as_matrix()


def same_directions(found, true):
    return np.allclose(abs((found * true).sum(axis=0)), (true * true).sum(axis=0), atol=1e-5)


@pytest.fixture(scope="module")
def phantom():
    """Straight tracts that run every way through fluid."""
    rng = np.random.default_rng(0)
    bvals, bvecs = gradient_scheme({0: 1, 1000: 12})
    places = np.moveaxis(np.mgrid[:40, :40, :40], 0, -1)
    data = np.tile(1000 * np.exp(-8e-4 * bvals), (40, 40, 40, 1))
    for along in spread_directions(60):
        inside = np.linalg.norm(np.cross(places - rng.uniform(4, 36, 3), along), axis=-1) < 1.8
        data[inside] = 1000 * np.exp(-bvals * (4e-4 + 1.2e-3 * (bvecs @ along) ** 2))
    return rician(data, 20, rng), bvals, bvecs.T


def test_a_biased_peak_is_no_rotation(tmp_path):
    """One measure alone would turn this phantom's table by 15 degrees."""
    Phantom(shape=(96, 96, 60)).write(tmp_path)
    found = check(tmp_path / "dwi.nii.gz", status=0)
    assert found["verdict"] == "ok" and "degrees is not ruled out" in found["finding"]


@pytest.mark.parametrize("planted", [turn(25), turn(25) @ axes.CANDIDATES[14]])
def test_a_rotation_is_measured_and_no_table_is_written(tmp_path, phantom, planted):
    data, bvals, bvecs = phantom
    dwi = write_scan(tmp_path, data, bvals, planted @ bvecs)
    done = cli("check", dwi, "--json", "--write-bvecs", tmp_path / "fixed", status=1)
    found = json.loads(done.stdout)
    assert found["rotation_degrees"] == pytest.approx(25, abs=4)
    assert "rotated against the image" in found["finding"]
    assert "only roughly" in done.stderr and not (tmp_path / "fixed").exists()


@pytest.mark.parametrize("to_file", [TILT, np.diag([-1, -1, 1]) @ TILT], ids=["RAS", "LPS"])
@pytest.mark.parametrize("flip", [(), ("--flip", "y")])
def test_bvecs_in_the_scanners_axes_are_corrected(tmp_path, phantom, to_file, flip):
    data, bvals, bvecs = phantom
    dwi = write_scan(tmp_path, data, bvals, to_file @ bvecs, TILTED)
    said = cli("check", dwi, *flip, "--write-bvecs", tmp_path / "fixed", status=1).stdout
    assert "own tilt of 20 degrees" in said
    assert same_directions(np.loadtxt(tmp_path / "fixed"), bvecs)


def test_a_world_table_in_the_images_axes_is_corrected(tmp_path, phantom):
    data, bvals, bvecs = phantom
    dwi = write_scan(tmp_path, data, bvals, bvecs, TILTED)
    assert check(dwi, status=0)["verdict"] == "ok"
    np.savetxt(tmp_path / "given", np.vstack([bvecs, bvals]).T)
    cli("check", dwi, "--grad", tmp_path / "given", "--write-bvecs", tmp_path / "fixed", status=1)
    assert same_directions(np.loadtxt(tmp_path / "fixed")[:, :3].T, TILT @ bvecs)


@needs_real_scans
@pytest.mark.parametrize(("name", "degrees"), [("prisma_ortho", 12), ("uih_ap", 40)])
def test_rotations_planted_in_real_brains(tmp_path, name, degrees):
    np.savetxt(tmp_path / "bvec", turn(degrees) @ np.loadtxt(REAL / name / "dwi.bvec"))
    found = check(REAL / name / "dwi.nii.gz", "--bvecs", tmp_path / "bvec", status=1)
    assert found["rotation_degrees"] == pytest.approx(degrees, abs=3)


@needs_real_scans
def test_parallel_fibres_suggest_nothing():
    found = check(REAL / "muscle_calf" / "dwi.nii.gz", status=0)
    assert (found["verdict"], found["contenders"]) == ("cannot tell", [])
    assert "nearly parallel" in found["finding"] and "ahead" not in found["finding"]


def test_a_faint_lead_over_every_rival_ends_in_a_whole_sentence():
    by_block = np.random.default_rng(0).normal(0, 0.1, (24, 50))
    by_block[0] += 1
    standing = axes._Standing(Votes(by_block, 1000, possible=700), axes.SURELY_BEATEN, ())
    assert list(standing.contenders) == [0] and not standing.is_settled
    assert "all but" not in axes._undecided(standing, "it is thin").finding
