"""The robust fit leaves sound data alone where no tensor fits them, and still finds dropout."""

import nibabel as nib
import numpy as np
import pytest
from dipy.data import get_fnames
from scipy.spatial.transform import Rotation
from support import REAL, arrays, needs_real_scans

from dtifit_psd import fit
from dtifit_psd.phantom import gradient_scheme, rician, spread_directions

pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")

SCHEMES = {
    "two shells": {0: 5, 1000: 30, 3000: 30},
    "few directions": {0: 3, 500: 6, 1000: 6, 2000: 6, 3000: 6},
    "high b": {0: 6, 1000: 20, 3000: 30, 5000: 30, 10000: 40},
    "no references": {700: 15, 1500: 15, 2500: 15},
}


def scheme(name):
    if name != "no shells":
        return gradient_scheme(SCHEMES[name])
    bvals = np.append(np.zeros(4), np.random.default_rng(0).uniform(100, 5000, 70))
    return bvals, np.vstack([np.zeros((4, 3)), spread_directions(70)])


def tissue_with_fluid(bvals, bvecs, snr, voxels=400):
    """Up to three crossing bundles of sticks in a hindered space, and free water."""
    rng = np.random.default_rng(1)
    along = np.square(Rotation.random(voxels, rng).as_matrix() @ bvecs.T)
    bundles = 0.6 * np.exp(-bvals * 2.2e-3 * along) + 0.4 * np.exp(-bvals * 6e-4 * (1 + 2 * along))
    tissue = np.einsum("vk,vkn->vn", rng.dirichlet([1, 0.5, 0.2], voxels), bundles)
    fluid = rng.beta(0.4, 1, (voxels, 1))
    signal = 1000 * ((1 - fluid) * tissue + 2 * fluid * np.exp(-bvals * 3e-3))
    return rician(signal, 1000 / snr, rng)


def check_sound_and_spoilt(data, bvals, bvecs, **options):
    plain, robust = (fit(data, bvals, bvecs, method=m, **options) for m in ("iwls", "robust"))
    assert robust.outliers[:, bvals <= 50].sum() <= 0.015 * len(data) * (bvals <= 50).sum()
    assert robust.outliers.mean() < 0.04
    assert np.median(robust.md) == pytest.approx(np.median(plain.md), rel=0.03)

    # Dropout can be seen only where there is signal to lose.
    hit = np.flatnonzero((bvals > 50) & (bvals < 3100))[2::11]
    spoilt = data.copy()
    spoilt[:, hit] *= 0.3
    found = fit(spoilt, bvals, bvecs, method="robust", **options).outliers[:, hit]
    bright = (data[:, hit] > 0.15 * data.max(axis=1, keepdims=True)) & (plain.md > 2e-4)[:, None]
    assert found[bright].mean() > 0.9


@pytest.mark.parametrize("snr", [30, 300])
@pytest.mark.parametrize("name", [*SCHEMES, "no shells"])
def test_simulated_tissue_with_fluid(name, snr):
    bvals, bvecs = scheme(name)
    check_sound_and_spoilt(tissue_with_fluid(bvals, bvecs, snr), bvals, bvecs)


@pytest.mark.parametrize("s0", ["fit", "measured"])
@pytest.mark.parametrize("model", ["dti", "dki"])
@pytest.mark.usefixtures("both_paths")
def test_each_model_and_rule_for_s0(model, s0):
    bvals, bvecs = gradient_scheme({0: 6, 1000: 30, 2000: 30, 3000: 30})
    data = tissue_with_fluid(bvals, bvecs, 100, voxels=100)
    check_sound_and_spoilt(data, bvals, bvecs, model=model, s0=s0)


def test_dipys_q_space_grid():
    image, bvals, bvecs = get_fnames(name="small_101D")
    data = nib.load(image).get_fdata().reshape(-1, 102)
    check_sound_and_spoilt(data, np.loadtxt(bvals), np.loadtxt(bvecs))


@needs_real_scans
@pytest.mark.parametrize(
    "name", ["vt_dki_nrrd", "mdt_b1k_b2k", "slicer_451_nhdr", "dib_liquid_crystal"]
)
def test_real_scans(name):
    data, bvals, bvecs = arrays(REAL / name)
    brightness = data[..., bvals > 50].mean(axis=3)
    tissue = data[brightness > np.quantile(brightness, 0.99) / 3]
    check_sound_and_spoilt(tissue[:: 1 + len(tissue) // 1500], bvals, bvecs)


@pytest.mark.parametrize("brighter", [slice(4), slice(0, 8, 2)])
def test_references_of_two_series_that_differ_are_kept(brighter):
    bvals, bvecs = gradient_scheme({0: 8, 1000: 30, 2000: 30})
    data = tissue_with_fluid(bvals, bvecs, 100)
    data[:, brighter] *= np.random.default_rng(2).normal(1.2, 0.1, (len(data), 1))
    check_sound_and_spoilt(data, bvals, bvecs)


def test_losing_a_third_of_a_shell_shifts_md_less_than_excluding_it():
    bvals, bvecs = scheme("two shells")
    data = tissue_with_fluid(bvals, bvecs, 300)
    expected = fit(data, bvals, bvecs).md
    excluded = fit(data, bvals, bvecs, exclude=range(5, 35, 3)).md
    data[:, 5:35:3] *= 0.2
    robust = fit(data, bvals, bvecs, method="robust").md
    assert np.median(abs(robust / expected - 1)) < np.median(abs(excluded / expected - 1)) / 1.5


def test_a_shell_without_weight_does_not_stop_the_judging():
    bvals, bvecs = gradient_scheme({0: 3, 1000: 30, 2000: 10})
    data = tissue_with_fluid(bvals, bvecs, 100)
    data[:, 7] *= 0.2
    result = fit(data, bvals, bvecs, method="robust", weights=bvals < 2000)
    assert result.outliers[:, 7].mean() > 0.95
    assert result.volumes_used.tolist() == np.flatnonzero(bvals < 2000).tolist()
