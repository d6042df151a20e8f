"""The unconstrained kurtosis fit and its maps, against MRtrix3, DIPY and their definitions."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from kurtosis_support import (
    BVALS,
    BVECS,
    KURTOSIS,
    MULTI_SHELL,
    SCALAR_MAPS,
    TENSOR,
    TILT,
    KurtosisFit,
    along,
    image,
    model_signal,
    oblique,
    real_voxels,
    with_noise,
)
from support import (
    MRTRIX_ORDER,
    REAL,
    Fit,
    load,
    mrtrix_tensor,
    needs,
    needs_real_scans,
    on_grid_of,
    write_scan,
)

from dtifit_psd.fitting import quartics
from dtifit_psd.models.kurtosis.maps import KurtosisMaps


def mrtrix_and_ours(tmp_path, folder):
    """The largest differences in each voxel between the two unconstrained tensors, and Ws."""
    dwi = folder / "dwi.nii.gz"
    tensor = mrtrix_tensor(folder, tmp_path / "dt.nii", "-dkt", tmp_path / "dkt.nii")
    kurtosis = on_grid_of(tmp_path / "dkt.nii", dwi)
    words = "--model", "dki", "--solver", "none", "--tensor-format", "mrtrix", "-j", 1
    fit = Fit(tmp_path, dwi, *words)
    ours = fit["tensor"][..., MRTRIX_ORDER]
    return np.abs(ours - tensor).max(axis=(-2, -1)), np.abs(fit["kurtosis"] - kurtosis).max(axis=-1)


@needs("dwi2tensor")
@pytest.mark.parametrize("handedness", [-1, 1])
def test_it_matches_mrtrix_on_an_oblique_scan(tmp_path, handedness):
    signal = image(with_noise(model_signal(TENSOR, KURTOSIS), 20)).astype(np.float32)
    write_scan(tmp_path, signal, BVALS, BVECS.T, oblique(handedness))
    tensor_error, kurtosis_error = mrtrix_and_ours(tmp_path, tmp_path)
    assert tensor_error.max() < 1e-8 and kurtosis_error.max() < 1e-4


@needs_real_scans
@needs("dwi2tensor")
@pytest.mark.parametrize("name", MULTI_SHELL)
def test_it_matches_mrtrix_on_real_scans(tmp_path, name):
    data = load(REAL / name / "dwi.nii.gz")
    tissue = (data > 0).all(axis=-1) & (data[..., 0] > data[..., 0].mean())
    tensor_error, kurtosis_error = mrtrix_and_ours(tmp_path, REAL / name)
    assert np.quantile(tensor_error[tissue], 0.99) < 1e-8
    assert np.quantile(kurtosis_error[tissue], 0.99) < 1e-4


@needs_real_scans
@pytest.mark.parametrize(("name", "step"), [*zip(MULTI_SHELL, (20, 60, 1), strict=True)])
def test_it_matches_dipy_on_real_scans(name, step):
    signal, bvals, bvecs = real_voxels(name, step)
    ours = KurtosisFit(signal, bvals, bvecs, method="ols", solver="none")
    model = DiffusionKurtosisModel(gradient_table(bvals, bvecs=bvecs), fit_method="OLS")
    theirs, positive = model.fit(signal), ours["L3"] > 5e-5
    assert positive.sum() > 30
    unclipped = {"min_kurtosis": -np.inf, "max_kurtosis": np.inf}
    maps = {"kurtosis": theirs.kt, "FA": theirs.fa, "KFA": theirs.kfa}
    maps |= {name: getattr(theirs, name.lower())(**unclipped) for name in ("MK", "AK", "RK", "MKT")}
    for name, values in maps.items():
        # DIPY's formulas for MK and RK are approximate near equal eigenvalues.
        tolerance = 2e-2 if name in ("MK", "RK") else 1e-5
        assert ours[name][positive] == pytest.approx(values[positive], tolerance, tolerance), name


@pytest.mark.parametrize("evals", [(1, 1, 1), (2, 2, 0.5), (2, 0.5, 0.5), (2, 0.7, 0.01)])
def test_the_maps_are_their_defining_averages(evals):
    kurtosis, tensor = KURTOSIS[:1], (TILT * evals @ TILT.T)[None]
    # Gauss-Legendre in the height, and evenly round each circle, about the first eigenvector.
    heights, shares = np.polynomial.legendre.leggauss(400)
    angles = np.linspace(0, np.pi, 400, endpoint=False)

    def circle_means(height):
        ring = np.sqrt(1 - height**2) * np.array([np.cos(angles), np.sin(angles)])
        g = np.vstack([np.full(len(angles), height), ring]).T @ TILT.T
        w = along(kurtosis, g)
        return np.mean(np.mean(evals) ** 2 * w / along(tensor, g) ** 2), w.mean()

    mk, mkt = shares @ np.array([circle_means(height) for height in heights]) / 2
    samples = along(kurtosis, BVECS)[0] * np.mean(evals) ** 2
    quartic = np.linalg.lstsq(quartics.monomials_at(BVECS), samples)[0]
    maps = KurtosisMaps(quartic[:, None], np.array(evals, float)[:, None], TILT.T[..., None])
    found = maps.mean(), maps.tensor_mean(), maps.radial(), maps.axial()
    expected = mk, mkt, circle_means(0)[0], circle_means(1)[0]
    assert np.ravel(found) == pytest.approx(expected, 1e-6)


def test_unconstrained_maps_are_unclipped_and_zero_where_undefined():
    tensor = np.array([np.diag([1e-3, 5e-4, least]) for least in (5e-5, -5e-5)])
    fit = KurtosisFit(model_signal(tensor, -KURTOSIS[:2]), solver="none")
    assert fit["MK"][0] < -0.5 and fit["RK"][0] < -1
    assert fit["MK"][1] == fit["RK"][1] == 0 and fit["AK"][1] < 0
    assert all(np.isfinite(fit[name]).all() for name in SCALAR_MAPS)
