"""`--model dki`: against known tensors, MRtrix3 and DIPY, with each option and format."""

import json

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from kurtosis_support import (
    BVALS,
    BVECS,
    DIPY_NAMES,
    MRTRIX_NAMES,
    MULTI_SHELL,
    SCALAR_MAPS,
    KurtosisFit,
    along,
    full_tensor,
    known_tissue,
    model_signal,
    real_voxels,
    rotated,
    with_noise,
)
from scipy.spatial.transform import Rotation
from support import (
    MRTRIX_ORDER,
    REAL,
    Fit,
    cli,
    load,
    mrtrix_tensor,
    needs,
    needs_real_scans,
    on_grid_of,
    save,
    write_scan,
)

from dtifit_psd import Status
from dtifit_psd.model.kurtosis import quartics
from dtifit_psd.model.kurtosis.maps import KurtosisMaps
from dtifit_psd.model.settings import TENSOR_FORMATS
from dtifit_psd.phantom import KURTOSIS_PHANTOM, gradient_scheme

SHAPE = (4, 3, 2)
TENSOR, KURTOSIS = known_tissue(np.prod(SHAPE))
TILT = Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix()


def image(voxels):
    return voxels.reshape(*SHAPE, -1)


def fit_command(folder, signal, *words, table=(BVALS, BVECS), affine=None):
    dwi = write_scan(folder, image(signal), table[0], table[1].T, affine)
    return Fit(folder, dwi, "--model", "dki", *words)


def assert_truth(fit, tolerance=1e-4):
    assert np.abs(fit.tensor.reshape(-1, 3, 3) - TENSOR).max() < tolerance * 1e-3
    assert np.abs(full_tensor(fit["kurtosis"].reshape(-1, 15)) - KURTOSIS).max() < tolerance


def oblique(handedness):
    affine = np.eye(4)
    affine[:3, :3] = TILT * [2 * handedness, 2, 3]
    return affine


@pytest.mark.parametrize("s0", ["fit", "measured"])
@pytest.mark.parametrize("method", ["ols", "wls", "iwls", "robust"])
def test_known_tensors_are_recovered(tmp_path, both_paths, method, s0):
    fit = fit_command(tmp_path, model_signal(TENSOR, KURTOSIS), "--method", method, "--s0", s0)
    assert_truth(fit)
    assert fit["S0"] == pytest.approx(1000, rel=1e-5)
    assert not fit.record["warnings"]


def test_shells_can_be_chosen(tmp_path):
    table = gradient_scheme({0: 2, 700: 12, 2000: 30, 5000: 10})
    signal = np.where(table[0] < 5000, model_signal(TENSOR, KURTOSIS, *table), 50)
    for words in (["--bmax", 3000], ["--shells", "0,700,2000"]):
        assert_truth(fit_command(tmp_path, signal, *words, table=table))


def test_weights_and_missing_samples_leave_bad_samples_out(tmp_path, both_paths):
    signal = model_signal(TENSOR, KURTOSIS)
    bad = (np.random.default_rng(0).random(signal.shape) < 0.08) & (BVALS > 0)
    weights = save(tmp_path / "weights.nii.gz", image(np.where(bad, 0, 0.7)))
    assert_truth(fit_command(tmp_path, np.where(bad, 900, signal), "--weights", weights))
    assert_truth(fit_command(tmp_path, np.where(bad, np.nan, signal)))


def test_a_weight_of_two_is_a_repeated_volume(tmp_path):
    signal, twice = with_noise(model_signal(TENSOR, KURTOSIS), 40), np.arange(0, len(BVALS), 3)
    weights = np.ones_like(signal)
    weights[:, twice] = 2
    weighted = fit_command(tmp_path, signal, "--weights", save(tmp_path / "w.nii", image(weights)))
    order = np.append(np.arange(len(BVALS)), twice)
    repeated = fit_command(tmp_path, signal[:, order], table=(BVALS[order], BVECS[order]))
    assert weighted.record["voxels"]["constrained"] > 12
    np.testing.assert_allclose(weighted["kurtosis"], repeated["kurtosis"], atol=1e-3)


def test_a_voxel_that_loses_a_shell_fails_alone(tmp_path):
    signal = model_signal(TENSOR, KURTOSIS)
    signal[0, BVALS == 2000] = np.nan
    fit = fit_command(tmp_path, signal)
    assert fit["status"].ravel()[0] == Status.FAILED
    assert fit["MK"].ravel()[0] == 0 and fit["MK"].ravel()[1:].min() > 0


def test_the_robust_method_sees_through_dropout(tmp_path):
    tissue = known_tissue(480)
    signal = with_noise(model_signal(*tissue), 15)
    sound = KurtosisFit(signal)["MK"]
    signal[:, [6, 15, 30]] *= 0.3
    dwi = write_scan(tmp_path, signal.reshape(16, 15, 2, -1), BVALS, BVECS.T)
    plain, robust = (
        np.abs(
            Fit(tmp_path, dwi, "--model", "dki", "--method", method)["MK"].ravel() - sound
        ).mean()
        for method in ("iwls", "robust")
    )
    assert robust < plain / 3


def test_gradient_deviations_are_undone(tmp_path, both_paths):
    deviations = np.random.default_rng(1).normal(0, 0.05, (len(TENSOR), 3, 3))
    signal = np.vstack(
        [
            model_signal(tensor[None], kurtosis[None], BVALS, BVECS @ (np.eye(3) + deviation).T)
            for tensor, kurtosis, deviation in zip(TENSOR, KURTOSIS, deviations, strict=True)
        ]
    )
    field = save(tmp_path / "field.nii.gz", image(deviations.mT))
    fit = fit_command(tmp_path, signal, "--grad-dev", field)
    assert_truth(fit)
    assert fit["MK"].ravel() == pytest.approx(
        KurtosisFit(model_signal(TENSOR, KURTOSIS))["MK"], 1e-4
    )


def test_a_uniform_deviation_is_constrained_as_its_own_table_is(tmp_path):
    signal, floor = with_noise(model_signal(TENSOR, KURTOSIS), 150), ["--min-eigenvalue", 5e-4]
    deviation = np.tile((1.1 * TILT - np.eye(3)).T.ravel(), (len(signal), 1))
    field = save(tmp_path / "field.nii.gz", image(deviation))
    undone = fit_command(tmp_path, signal, *floor, "--grad-dev", field)
    direct = fit_command(tmp_path, signal, *floor, table=(1.21 * BVALS, BVECS @ TILT.T))
    assert direct["L3"].min() == pytest.approx(5e-4, 1e-4)
    np.testing.assert_allclose(undone["kurtosis"], direct["kurtosis"], atol=1e-3)


@pytest.mark.parametrize("handedness", [-1, 1])
@pytest.mark.parametrize("tensor_format", TENSOR_FORMATS)
def test_each_format_has_its_frame_and_order(tmp_path, tensor_format, handedness):
    words = "--tensor-format", tensor_format
    fit = fit_command(tmp_path, model_signal(TENSOR, KURTOSIS), *words, affine=oblique(handedness))
    to_voxel = np.diag([-handedness, 1, 1])
    to_world = TILT * [handedness, 1, 1] @ to_voxel
    frames = {"fsl": np.eye(3), "mrtrix": to_world, "nrrd": to_world}
    names = MRTRIX_NAMES if tensor_format == "mrtrix" else DIPY_NAMES
    assert fit["kurtosis"].shape == (*SHAPE, 15)
    found = full_tensor(fit["kurtosis"].reshape(-1, 15), names)
    assert np.abs(found - rotated(KURTOSIS, frames.get(tensor_format, to_voxel))).max() < 1e-4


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


def test_the_demo_recovers_its_phantoms_kurtosis(tmp_path):
    assert "dki_MK.nii.gz" in cli("demo", tmp_path, "--model", "dki").stderr
    assert not json.loads((tmp_path / "dki_fit.json").read_text())["warnings"]
    mask, tensors = KURTOSIS_PHANTOM.anatomy()
    grey = np.isclose(tensors, 0.85e-3 * np.eye(3)).all(axis=(1, 2))
    found = np.median(load(tmp_path / "dki_MK.nii.gz")[mask][grey])
    assert found == pytest.approx(KURTOSIS_PHANTOM.restriction / 0.85e-3, abs=0.02)
