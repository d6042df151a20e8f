"""Denoised kurtosis, the noise floor, and the error bars of kurtosis and of denoised tensors."""

import numpy as np
import pytest
from fields import rms, scan_of, two_tissues, uniform
from scipy import stats
from scipy.spatial.transform import Rotation
from support import INSTRUCTION_SETS, SAMPLE, Fit, refusal, signal_of, write_scan

import dtifit_psd
from dtifit_psd.kernel import library
from dtifit_psd.models.kurtosis.prior import V4, SameFibres
from dtifit_psd.phantom import gradient_scheme, rician
from dtifit_psd.uncertainty.floor import rician_mean

pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
BVALS, BVECS = gradient_scheme({0: 4, 1000: 24, 2000: 24})
TURN = Rotation.from_rotvec([0.4, -0.7, 0.2]).as_matrix()
TENSORS = two_tissues((14, 12, 4))
DENOISED = {"denoise": "local", "denoise_strength": 1.0}


def two_pools(tensors=TENSORS, bvecs=BVECS):
    return (signal_of(1.5 * tensors, BVALS, bvecs) + signal_of(0.5 * tensors, BVALS, bvecs)) / 2


def noisy(signal, snr=20):
    return rician(signal, 1000 / snr, np.random.default_rng(0))


def fit(data, bvecs=BVECS, **options):
    return dtifit_psd.fit(data, BVALS, bvecs, model="dki", **options)


@pytest.mark.parametrize("options", [{}, {"method": "robust"}, {"s0": "measured"}], ids=str)
def test_it_brings_every_map_nearer_the_truth(options):
    truth, data = fit(two_pools()), noisy(two_pools())
    plain, denoised = fit(data, **options), fit(data, denoise="local", **options)
    for name in ("MK", "AK", "RK", "FA"):
        before, after = (rms(each.map(name) - truth.map(name)) for each in (plain, denoised))
        assert after < 0.7 * before, name
    again = fit(
        data, denoise="local", denoise_strength=denoised.denoising["strength"], jobs=2, **options
    )
    np.testing.assert_array_equal(again.mk, denoised.mk)


def test_a_scan_without_noise_is_left_as_it_is():
    signal = fit(two_pools()).predicted
    np.testing.assert_allclose(fit(signal, denoise="local").mk, fit(signal).mk, atol=1e-3)


def test_the_mean_magnitude_is_scipys():
    snr = np.linspace(0.01, 20, 60)
    mean, _, variance = rician_mean(snr)
    np.testing.assert_allclose(mean, stats.rice.mean(snr), atol=1e-3)
    np.testing.assert_allclose(variance, stats.rice.var(snr), atol=1e-3)


@pytest.mark.parametrize("is_magnitude", [True, False])
def test_the_floor_is_corrected_only_where_there_is_one(is_magnitude):
    signal = two_pools(uniform(1e-3 * np.eye(3), (10, 10, 6)))
    gaussian = signal + np.random.default_rng(0).normal(0, 100, signal.shape)
    data, truth = noisy(signal, 10) if is_magnitude else gaussian, fit(signal).mk.mean()
    right, wrong = ("correct", "ignore")[:: 1 if is_magnitude else -1]
    found = {rule: fit(data, noise_floor=rule, **DENOISED) for rule in ("auto", right, wrong)}
    assert found["auto"].denoising["noise_floor_corrected"] == is_magnitude
    assert abs(np.median(found[right].mk) - truth) < 0.6 * abs(np.median(found[wrong].mk) - truth)


def test_neither_the_frame_nor_the_units_nor_a_turning_field_changes_it():
    data = noisy(two_pools(TENSORS[:8, 2:10, :3]))
    field = np.broadcast_to((TURN - np.eye(3)).T.ravel(), (*data.shape[:3], 9))
    first = fit(data, **DENOISED)
    for other in (
        fit(1e3 * data, BVECS @ TURN, **DENOISED),
        fit(data, BVECS @ TURN, grad_dev=field, **DENOISED),
    ):
        np.testing.assert_allclose(other.mk, first.mk, atol=2e-3)
    np.testing.assert_allclose(other.tensor, first.tensor, atol=1e-6)


def test_absent_samples_and_bad_voxels_have_no_part():
    data, weights = noisy(two_pools()), np.ones((*TENSORS.shape[:3], len(BVALS)))
    weights[:7, ..., 9] = 0
    data[3, 3, 1], data[5, 5, 2, 10:], data[9, 9, 1] = 0, np.nan, 500
    sound = fit(data, weights=weights, denoise="local")
    spoilt = fit(np.where(weights, data, 9e3), weights=weights, denoise="local")
    np.testing.assert_array_equal(spoilt.mk, sound.mk)
    assert np.isfinite(sound.mk).all() and sound.rk.max() <= 6


@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
def test_twin_denoisers_of_kurtosis_agree(instructions, monkeypatch):
    data, found = noisy(two_pools(TENSORS[:5, 3:8, :3])), []
    for choice in (instructions, library.TWIN):
        monkeypatch.setenv(library.CHOICE_VARIABLE, choice)
        found.append(fit(data, solver="none", **DENOISED).kurtosis)
    np.testing.assert_allclose(*found, atol=1e-4)


def test_the_record_counts_the_voxels_that_the_map_marks(tmp_path):
    data = noisy(two_pools(TENSORS * np.diag([1, 0.3, 0.3])), 12)
    words = write_scan(tmp_path, data, BVALS, BVECS), "--model", "dki", "--maps", "implausible"
    fits = [Fit(tmp_path, *words), Fit(tmp_path / "b", *words, "--denoise", "local", "--report")]
    counts = [each.record["voxels"]["implausible"] for each in fits]
    assert counts == [each["implausible"].sum() for each in fits] and counts[1] < counts[0]


def test_what_does_not_apply_is_refused(tmp_path):
    scan = write_scan(tmp_path, noisy(two_pools()), BVALS, BVECS), "--model", "dki"
    assert "Use --denoise local" in refusal(tmp_path, *scan, "--denoise", "tgv", status=2)
    assert "too narrow" in refusal(tmp_path, *scan, "--denoise", "local", "--maps", "MK_sd")
    for words in (scan, (SAMPLE / "dwi.nii.gz", "--denoise", "local")):
        assert "applies only to" in refusal(tmp_path, *words, "--noise-floor", "ignore", status=2)


@pytest.mark.parametrize("options", [{}, {"solver": "none", "s0": "measured"}], ids=str)
def test_standard_errors_match_the_scatter(options):
    tract = TURN @ np.diag([1.5e-3, 6e-4, 5e-4]) @ TURN.T
    result = fit(noisy(two_pools(uniform(tract, (9, 9, 8))), 50), **options)
    for name in ("MK", "AK", "RK", "FA", "MD"):
        ratio = np.median(result.map(f"{name}_sd")) / result.map(name).std()
        assert ratio == pytest.approx(1, abs=0.2), name


def test_a_denoised_tensors_intervals_hold_the_truth():
    tensors = two_tissues((20, 16, 8)) * np.random.default_rng(1).normal(1, 0.05, (20, 16, 8, 1, 1))
    scan = scan_of(tensors, 15)
    truth, plain = dtifit_psd.fit(*scan_of(tensors, 1e9)), dtifit_psd.fit(*scan)
    result, tract = dtifit_psd.fit(*scan, denoise="local"), truth.fa > 0.5
    weak = dtifit_psd.fit(*scan, denoise="local", denoise_strength=0.01)
    for name in ("FA", "MD"):
        errors = result.map(f"{name}_sd")
        assert np.mean((np.abs(result.map(name) - truth.map(name)) < 1.96 * errors)[tract]) > 0.88
        weak_errors = weak.map(f"{name}_sd") / plain.map(f"{name}_sd")
        assert np.median(weak_errors) == pytest.approx(1.1, abs=0.1)


def test_the_priors_gradient_in_degree_two_is_that_of_its_precision():
    estimate, precision = np.random.default_rng(0).normal(size=(3, 22)), np.zeros((3, 22, 22))
    gradient = SameFibres(0.8, 0.9, 0.1, 0.2)(estimate, precision, 2.0)
    expected = -np.einsum("vij,vj->vi", precision, estimate)
    assert np.abs(gradient[:, : V4.start]).max() > 1
    np.testing.assert_allclose(gradient[:, : V4.start], expected[:, : V4.start], atol=1e-9)
