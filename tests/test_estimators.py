"""The robust and nonlinear estimators, and the user's weights."""

import nibabel as nib
import numpy as np
import pytest
from scipy.optimize import least_squares
from support import (
    REAL,
    SAMPLE,
    Fit,
    arrays,
    load,
    needs_real_scans,
    noisy_voxels,
    refusal,
    save,
    signal_of,
    write_scan,
)

from dtifit_psd import Status, fit
from dtifit_psd.fitting.robust.mixture import Rates
from dtifit_psd.fitting.robust.weights import robust_weights
from dtifit_psd.fitting.samples import Stored, observe
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import RawTable, interpret
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes

pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")

WHITE = {"eigenvalues": (1.4e-3, 5e-4, 3.5e-4), "shells": {0: 1, 1000: 30}}


def error(result, truth):
    return np.sqrt(np.mean((result.tensor - truth) ** 2))


def misfit(result, data, bvals, bvecs):
    predicted = signal_of(result.tensor, bvals, bvecs) * result.s0[:, None] / 1000
    return ((data - predicted) ** 2).sum(axis=1)


@needs_real_scans
@pytest.mark.parametrize("volumes", [[5, 14, 25], [8, 16, 24]])
def test_robust_recovers_from_slice_dropout_in_a_real_scan(volumes):
    data, bvals, bvecs = arrays(REAL / "philips_bangalore")
    data, mask = data[::2, ::2], load(REAL / "philips_bangalore/mask.nii.gz")[::2, ::2] > 0
    clean = fit(data, bvals, bvecs, mask).fa
    data[:, :, ::2, volumes] /= 4
    robust, plain = (fit(data, bvals, bvecs, mask, method=m).fa - clean for m in ("robust", "iwls"))
    assert np.abs(robust).mean() <= 0.55 * np.abs(plain).mean()
    assert np.linalg.norm(robust) <= 0.55 * np.linalg.norm(plain)


@pytest.mark.parametrize("noise", [25, 50, 100, 200])
@pytest.mark.parametrize("directions", [12, 30, 60])
def test_robust_costs_little_on_clean_data(directions, noise):
    *scan, truth = noisy_voxels(2000, noise, **WHITE | {"shells": {0: 1, 1000: directions}})
    assert error(fit(*scan, method="robust"), truth) <= 1.1 * error(fit(*scan), truth)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("factor", [0.2, 2.0])
def test_robust_finds_scattered_outliers(factor):
    data, bvals, bvecs, truth = noisy_voxels(1000, 20, **WHITE)
    hit = (np.random.default_rng(1).random(data.shape) < 0.06) & (bvals > 0)
    spoilt = np.where(hit, factor * data, data)
    robust = fit(spoilt, bvals, bvecs, method="robust")
    assert robust.outliers[hit].mean() > 0.95
    assert robust.outliers[~hit].mean() < 0.01
    assert error(robust, truth) < 0.5 * error(fit(spoilt, bvals, bvecs), truth)


@pytest.mark.parametrize("factor", [4, 30, 1000])
def test_a_large_spike_cannot_hide_behind_its_own_weight(factor):
    data, bvals, bvecs, truth = noisy_voxels(500, 20, **WHITE)
    clean = error(fit(data, bvals, bvecs), truth)
    data[::5, 9] *= factor
    robust = fit(data, bvals, bvecs, method="robust")
    assert robust.outliers[::5, 9].all()
    assert error(robust, truth) < 1.05 * clean


@pytest.mark.parametrize("s0", ["fit", "measured"])
@pytest.mark.parametrize("references", [2, 3, 6])
def test_robust_leaves_a_dark_reference_out_of_s0(references, s0):
    data, bvals, bvecs, _ = noisy_voxels(300, 20, **WHITE | {"shells": {0: references, 1000: 30}})
    data[:, 1] *= 0.4
    robust = fit(data, bvals, bvecs, method="robust", s0=s0)
    assert robust.outliers[:, 1].all()
    assert np.median(robust.s0) == pytest.approx(1000, rel=0.01)


def test_the_scans_noise_lets_twelve_directions_spare_two():
    data, bvals, bvecs, truth = noisy_voxels(500, 25, **WHITE | {"shells": {0: 1, 1000: 12}})
    without = error(fit(data, bvals, bvecs, exclude=[3, 8]), truth)
    data[:, [3, 8]] *= 0.3
    assert error(fit(data, bvals, bvecs, method="robust"), truth) < 1.1 * without


def test_a_noisy_region_is_not_judged_by_a_quiet_one():
    twelve = WHITE | {"shells": {0: 1, 1000: 12}}
    quiet, noisy = noisy_voxels(1200, 25, **twelve), noisy_voxels(300, 100, **twelve)
    scan = np.vstack([quiet[0], noisy[0]]), *quiet[1:3]
    truth = np.vstack([quiet[3], noisy[3]])
    assert error(fit(*scan, method="robust"), truth) < 1.05 * error(fit(*scan), truth)


def test_weights_for_any_matrix_reject_a_dropout():
    data, bvals, bvecs, _ = noisy_voxels(50, 20, **WHITE)
    data[:, 9] *= 0.2
    design = build_design(
        interpret(RawTable(bvals, bvecs), 31, TableOptions(), Notes()), FitSettings()
    )
    observations = observe(design, design.matrix, Stored(data.T), None)
    rates = Rates(*np.full((2, 31, 50), 0.01))
    for matrix in (design.matrix, np.tile(design.matrix, (50, 1, 1))):
        found = robust_weights(matrix, observations, rates)
        assert found.sample_weights[9].max() < 0.01
        assert np.delete(found.sample_weights, 9, axis=0).mean() > 0.98


@pytest.mark.usefixtures("both_paths")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("shells", [{0: 2, 1000: 18}, {0: 2, 1000: 9, 2500: 9}])
@pytest.mark.parametrize("sound_voxels", [0, 200])
def test_wild_voxels_neither_end_a_robust_fit_nor_spoil_it(shells, sound_voxels):
    data, bvals, bvecs, truth = noisy_voxels(200, 20, **WHITE | {"shells": shells})
    rng = np.random.default_rng(0)
    extremes = [np.nan, np.inf, -np.inf, 1e308, -1e308, 1e-310, 1e150, 1, 500, -3]
    wild = np.where(rng.random((20, 20)) < rng.random((20, 1)), 0, rng.choice(extremes, (20, 20)))
    scan = np.vstack([data[:sound_voxels], wild, np.ones((1, 20))])
    result = fit(scan, bvals, bvecs, np.ones(len(scan)), method="robust")
    assert np.isfinite(result.tensor).all()
    if sound_voxels:
        alone = error(fit(data, bvals, bvecs), truth)
        assert np.sqrt(np.mean((result.tensor[:200] - truth) ** 2)) < 1.05 * alone


def test_robust_never_rejects_a_lone_reference_volume():
    data, bvals, bvecs, _ = noisy_voxels(300, 20, **WHITE)
    data[:, 0] *= 2
    robust = fit(data, bvals, bvecs, method="robust")
    assert not robust.outliers[:, 0].any()
    np.testing.assert_allclose(robust.s0, data[:, 0], rtol=1e-6)


def test_robust_falls_back_and_says_so_where_nothing_is_spare():
    *scan, _ = noisy_voxels(50, shells={0: 1, 1000: 6})
    robust = fit(*scan, method="robust")
    assert Status.ROBUST_FALLBACK.is_set(robust.status).all()
    np.testing.assert_allclose(robust.tensor, fit(*scan).tensor, atol=1e-10)


def test_outliers_are_mapped_and_counted_by_volume_and_slice(tmp_path):
    data, bvals, bvecs, _ = noisy_voxels(600, 20, **WHITE)
    data = data.reshape(10, 10, 6, 31)
    data[:, :, 4, 9] /= 5
    dwi = write_scan(tmp_path, data, bvals, bvecs)
    found = Fit(tmp_path, dwi, "--method", "robust", "--maps", "outliers,status", "--exclude", 2)
    counts = found.record["outliers"]
    assert counts["by_volume_and_slice"][9][4] == 100 > 0.9 * counts["total"]
    assert (
        np.delete(counts["by_volume"], 2).tolist() == found["outliers"].sum(axis=(0, 1, 2)).tolist()
    )
    assert counts["by_slice"] == found["outliers"].sum(axis=(0, 1, 3)).tolist()
    np.testing.assert_array_equal(
        found["status"].astype(int) & 32 > 0, found["outliers"].any(axis=3)
    )


@pytest.mark.parametrize("noise", [10, 60, 300])
def test_nlls_is_never_above_iwls(noise):
    data, bvals, bvecs, _ = noisy_voxels(500, noise)
    data[::5, 4] = 1e-3
    nonlinear, linear = (
        misfit(fit(data, bvals, bvecs, method=m), data, bvals, bvecs) for m in ("nlls", "iwls")
    )
    assert (nonlinear <= linear * (1 + 1e-9)).all()
    assert nonlinear.sum() < linear.sum()


@pytest.mark.usefixtures("both_paths")
def test_nlls_matches_an_independent_optimiser():
    data, bvals, bvecs, truth = noisy_voxels(25)
    result = fit(data, bvals, bvecs, method="nlls")
    assert 5 < Status.CONSTRAINED.is_set(result.status).sum() < 25

    def tensor(parameters):
        factor = parameters[1:].reshape(3, 3)
        return 1e-3 * factor @ factor.T + 1e-9 * np.eye(3)

    for voxel, samples in enumerate(data):
        start = np.append(1, np.linalg.cholesky(1e3 * truth[voxel]))
        best = least_squares(
            lambda p, y: p[0] * signal_of(tensor(p), bvals, bvecs) - y,
            start,
            args=[samples],
            method="lm",
            ftol=1e-14,
            xtol=1e-14,
        )
        assert misfit(result, data, bvals, bvecs)[voxel] <= 2 * best.cost * (1 + 1e-6)
        np.testing.assert_allclose(result.tensor[voxel], tensor(best.x), atol=1e-7)


@pytest.mark.parametrize("method", ["ols", "iwls", "nlls"])
def test_a_weight_of_two_is_a_repeated_sample(method):
    data, bvals, bvecs, _ = noisy_voxels(40)
    again = [*range(20), 6]
    weighted = fit(data, bvals, bvecs, method=method, weights=1 + (np.arange(20) == 6))
    repeated = fit(data[:, again], bvals[again], bvecs[again], method=method)
    np.testing.assert_allclose(weighted.tensor, repeated.tensor, atol=1e-9)


@pytest.mark.parametrize("form", ["eddy", "transposed", "image"])
def test_weights_from_a_file_drop_their_samples(tmp_path, clean, form):
    flags = np.zeros((13, 12), int)
    flags[4, 6] = 1
    path = tmp_path / "dwi.eddy_outlier_map"
    title = "One row per scan, one column per slice. Outlier: 1, Non-outlier: 0"
    np.savetxt(path, flags if form == "eddy" else flags.T, "%d", header=title, comments="")
    if form == "image":
        path = save(tmp_path / "weights.nii.gz", np.ones((14, 16, 1, 1), "f4") * (1 - flags.T))
    expected = clean.tensor
    expected[:, :, 6] = Fit(tmp_path, SAMPLE / "dwi.nii.gz", "--exclude", 4).tensor[:, :, 6]
    np.testing.assert_allclose(
        Fit(tmp_path, SAMPLE / "dwi.nii.gz", "--weights", path).tensor, expected, atol=2e-9
    )


def test_weights_stored_as_scaled_integers_are_read_as_their_values(tmp_path):
    dwi = nib.load(SAMPLE / "dwi.nii.gz")
    weights = np.random.default_rng(0).uniform(0.1, 1, dwi.shape)
    nib.Nifti1Image(weights, dwi.affine, dtype=np.uint8).to_filename(tmp_path / "scaled.nii")
    plain = save(tmp_path / "plain.nii", load(tmp_path / "scaled.nii"))
    found, expected = (
        Fit(tmp_path, SAMPLE / "dwi.nii.gz", "--weights", path).tensor
        for path in (tmp_path / "scaled.nii", plain)
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_weights_that_do_not_fit_are_refused(tmp_path):
    def said(path):
        return refusal(tmp_path, SAMPLE / "dwi.nii.gz", "--weights", path)

    np.savetxt(tmp_path / "short", np.zeros((13, 5)))
    np.savetxt(tmp_path / "scores", np.full((13, 12), 2.5))
    assert "13 volumes of 12 slices" in said(tmp_path / "short")
    assert "only 0 and 1" in said(tmp_path / "scores")
    assert "needs 13" in said(SAMPLE / "mask.nii.gz")
    assert "not negative" in said(save(tmp_path / "w.nii", -np.ones((14, 16, 12, 13))))


def test_a_constrained_voxel_that_lacks_a_sample_is_fitted_as_if_without_the_volume():
    data, bvals, bvecs, _ = noisy_voxels(40)
    without = fit(data, bvals, bvecs, exclude=[5])
    data[:, 5] = np.nan
    lacking = fit(data, bvals, bvecs)
    assert Status.CONSTRAINED.is_set(lacking.status).sum() > 10
    np.testing.assert_allclose(lacking.tensor, without.tensor, atol=1e-9)
    np.testing.assert_allclose(lacking.s0, without.s0, rtol=1e-6)
