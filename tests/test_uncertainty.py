"""The noise and the error bars, against the true noise and the scatter of repeated scans."""

import numpy as np
import pytest
from fields import WHITE_MATTER, scan_of, uniform
from scipy.spatial.transform import Rotation
from support import SAMPLE, Fit, refusal, signal_of, write_scan

import dtifit_psd
from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.voxel_fit import fit_voxels
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.phantom import gradient_scheme, rician
from dtifit_psd.uncertainty.noise import summarise
from dtifit_psd.uncertainty.residuals import shell_residuals

TURN = Rotation.from_rotvec([0.4, -0.7, 0.2]).as_matrix()
TRACT = TURN @ WHITE_MATTER @ TURN.T


def assert_calibrated(result, truth, slack=0.12):
    for name in ("fa", "md", "ad", "rd"):
        predicted, scatter = np.median(getattr(result, f"{name}_sd")), getattr(result, name).std()
        assert predicted / scatter == pytest.approx(1, abs=slack), name
    cosines = np.abs(result.evecs[..., 0] @ np.linalg.eigh(truth)[1][:, 2])
    assert 0.91 < np.mean(cosines > np.cos(np.radians(result.v1_cone))) < 0.98


@pytest.mark.parametrize(
    "shells", [{0: 3, 1000: 30}, {0: 1, 1000: 7}, {0: 2, 1000: 6}, {0: 1, 500: 4, 1000: 5}], ids=str
)
def test_the_noise_is_found_with_few_samples_to_spare(shells):
    result = dtifit_psd.fit(*scan_of(uniform(TRACT, (14, 14, 14)), 25, shells))
    assert np.median(result.noise) == pytest.approx(40, rel=0.04)
    assert np.median(result.snr) == pytest.approx(25, rel=0.05)


def test_the_tensors_misfit_across_shells_is_not_taken_for_noise():
    bvals, bvecs = gradient_scheme({0: 2, 1000: 20, 2500: 20})
    two_pools = (signal_of(TRACT * 1.6, bvals, bvecs) + signal_of(TRACT * 0.4, bvals, bvecs)) / 2
    data = rician(np.tile(two_pools, (10, 10, 10, 1)), 12, np.random.default_rng(0))
    with pytest.warns(dtifit_psd.InputWarning):
        result = dtifit_psd.fit(data, bvals, bvecs)
    assert np.std(data - signal_of(result.tensor, bvals, bvecs) * result.s0[..., None] / 1000) > 20
    assert np.median(result.noise) == pytest.approx(12, rel=0.05)


def test_the_noise_follows_its_level_across_the_image_and_up_to_the_background():
    bvals, bvecs = gradient_scheme({0: 2, 1000: 24})
    signal = np.zeros((30, 16, 10, len(bvals)))
    signal[:, :8] = signal_of(TRACT, bvals, bvecs)
    level = np.linspace(20, 50, 30)[:, None, None]
    real, imaginary = np.random.default_rng(0).normal(size=(2, *signal.shape)) * level[..., None]
    found = dtifit_psd.fit(np.hypot(signal + real, imaginary), bvals, bvecs).noise / level
    assert found[2:-2, :8].mean(axis=(1, 2)) == pytest.approx(1, abs=0.06)
    assert found[:, 7].mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [{"method": method} for method in ("iwls", "ols", "wls", "nlls", "robust")]
    + [{"s0": "measured"}],
    ids=str,
)
def test_error_bars_match_the_scatter_of_each_estimator(options):
    result = dtifit_psd.fit(*scan_of(uniform(TRACT), 30, {0: 3, 1500: 30}), **options)
    assert_calibrated(result, TRACT)


@pytest.mark.filterwarnings("ignore:.*negative eigenvalue")
def test_error_bars_narrow_where_the_constraint_acts():
    stick = TURN @ np.diag([1.8e-3, 2e-5, 1e-5]) @ TURN.T
    scan = scan_of(uniform(stick), 15)
    constrained, free = dtifit_psd.fit(*scan), dtifit_psd.fit(*scan, solver="none")
    assert_calibrated(constrained, stick, slack=0.15)
    assert_calibrated(free, stick)
    assert np.median(constrained.fa_sd) < 0.8 * np.median(free.fa_sd)


def test_error_bars_follow_weights_and_a_gradient_field():
    bvals, bvecs = gradient_scheme({0: 3, 1000: 30})
    deviation = np.array([[0.2, 0.1, 0], [-0.1, 0.15, 0.05], [0, 0.1, 0.3]])
    weights = np.resize([4.0, 1.0, 4.0, 0.0], len(bvals))
    signal = signal_of(uniform(TRACT), bvals, bvecs @ (np.eye(3) + deviation).T)
    noise = np.random.default_rng(0).normal(0, 40, signal.shape) / np.sqrt(weights + 0.01)
    field = np.broadcast_to(deviation.T.ravel(), (10, 10, 10, 9))
    result = dtifit_psd.fit(np.abs(signal + noise), bvals, bvecs, weights=weights, grad_dev=field)
    assert_calibrated(result, TRACT)


def test_a_round_tensor_has_no_direction_and_errors_do_not_depend_on_the_frame():
    data, bvals, bvecs = scan_of(uniform(8e-4 * np.eye(3), (6, 6, 6)), 20)
    result, turned = (dtifit_psd.fit(data, bvals, each) for each in (bvecs, bvecs @ TURN))
    assert np.median(result.v1_cone) == 90
    for name in ("noise", "fa_sd", "ad_sd", "v1_cone"):
        np.testing.assert_allclose(getattr(turned, name), getattr(result, name), rtol=1e-6)


def test_a_list_of_voxels_is_not_pooled_and_bad_voxels_get_zeros():
    data, bvals, bvecs = scan_of(uniform(TRACT, (400,)), 100, {0: 2, 1000: 24})
    data[::2] *= 10
    data[0], data[1, 7:] = 0, np.nan
    with pytest.warns(dtifit_psd.InputWarning):
        result = dtifit_psd.fit(data, bvals, bvecs, np.ones(400))
    assert np.median(result.noise[2:].reshape(-1, 2), axis=0) == pytest.approx([100, 10], rel=0.08)
    for values in (result.noise, result.snr, result.fa_sd, result.v1_cone):
        assert values[0] == 0
        assert np.isfinite(values).all() and (values[2:] > 0).all()


def test_the_cone_of_a_lone_voxel_allows_for_its_uncertain_noise():
    assert_calibrated(dtifit_psd.fit(*scan_of(uniform(TRACT, (1500,)), 25)), TRACT)


def test_maps_that_cannot_be_made_are_refused_by_name_and_left_out_of_all(tmp_path):
    seven = write_scan(tmp_path / "seven", *scan_of(uniform(TRACT, (5, 5, 5)), 20, {0: 1, 1000: 6}))
    assert "noise cannot be estimated" in refusal(tmp_path, seven, "--maps", "SNR")
    assert "cannot denoise" in refusal(tmp_path, seven, "--denoise", "local")
    assert not Fit(tmp_path, seven, "--maps", "all").path("noise").exists()

    denoised = SAMPLE / "dwi.nii.gz", "--denoise", "tgv", "--maps"
    assert "fit without --denoise" in refusal(tmp_path, *denoised, "FA_sd")
    everything = Fit(tmp_path, *denoised, "all")
    assert everything.path("SNR").exists() and not everything.path("V1_cone").exists()


def test_a_field_that_turns_the_gradients_gives_the_error_bars_of_the_turned_table():
    data, bvals, bvecs = scan_of(uniform(TRACT, (5, 5, 5)), 20)
    field = np.broadcast_to((TURN - np.eye(3)).T.ravel(), (5, 5, 5, 9))
    turned = dtifit_psd.fit(data, bvals, bvecs)
    result = dtifit_psd.fit(data, bvals, bvecs @ TURN, grad_dev=field)
    for name in ("tensor", "fa_sd", "ad_sd", "v1_cone"):
        np.testing.assert_allclose(getattr(result, name), getattr(turned, name), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
def test_dropouts_that_the_robust_fit_finds_are_not_taken_for_noise():
    data, bvals, bvecs = scan_of(uniform(8e-4 * np.eye(3), (8, 8, 8)), 50, {0: 3, 1000: 40})
    data[..., [9, 30]] *= 0.3
    result = dtifit_psd.fit(data, bvals, bvecs, method="robust")
    assert result.outliers[..., [9, 30]].mean() > 0.95
    assert np.median(result.noise) == pytest.approx(20, rel=0.1)


def test_resampled_volumes_give_the_noise_that_they_were_acquired_with():
    bvals, bvecs = gradient_scheme({0: 2, 1000: 18})
    rng, left = np.random.default_rng(0), np.linspace(0.3, 0.8, 20)
    data = signal_of(TRACT, bvals, bvecs) + rng.normal(0, 10 * np.sqrt(left), (300, 20))
    table = GradientTable(bvals, bvecs, np.arange(20), 20, 1, noise_left=left)
    fitted = fit_voxels(build_design(table, FitSettings()), Stored(data.T))
    noise = summarise(shell_residuals(fitted), fitted.unit)[0]
    assert np.sqrt(np.mean(noise**2)) == pytest.approx(10, rel=0.04)
