"""`--denoise` as users meet it: on known tensors, awkward scans and real ones."""

import shutil

import numpy as np
import pytest
from fields import WHITE_MATTER, rms, scan_of, two_tissues, uniform
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import REAL, SAMPLE, Fit, arrays, cli, load, needs_real_scans, signal_of, write_scan

import dtifit_psd
from dtifit_psd import Status
from dtifit_psd.denoise import tgv
from dtifit_psd.phantom import gradient_scheme, rician

# These scans are too noisy and too small to pass the checks of plausibility.
pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
TRUTH = two_tissues((14, 12, 6))


@pytest.fixture(params=["local", "tgv"])
def denoise(request):
    """`dtifit_psd.fit` with each method."""

    def fit(*arguments, voxel_size=(2, 2, 2), **options):
        return dtifit_psd.fit(*arguments, denoise=request.param, voxel_size=voxel_size, **options)

    return fit


@pytest.mark.parametrize(
    "options",
    [{"method": method} for method in ("iwls", "ols", "nlls", "robust")]
    + [{"s0": "measured"}, {"min_eigenvalue": 3e-4}],
    ids=str,
)
def test_the_error_falls_and_every_tensor_is_above_the_floor(denoise, options):
    scan = scan_of(TRUTH, 10)
    plain, result = dtifit_psd.fit(*scan, **options), denoise(*scan, **options)
    assert rms(result.tensor - TRUTH) < 0.5 * rms(plain.tensor - TRUTH)
    assert result.evals.min() >= 0.999 * options.get("min_eigenvalue", 1e-9)
    assert np.median(result.s0) == pytest.approx(1000, rel=0.02)
    at_floor = result.evals[..., 2] < 1.0001 * options.get("min_eigenvalue", 1e-9)
    assert np.mean(Status.CONSTRAINED.is_set(result.status) == at_floor) > 0.99


def test_the_edge_between_tissues_stays(denoise):
    fa = denoise(*scan_of(TRUTH, 15)).fa.mean(axis=(0, 2))
    assert fa[5] > 0.72 and fa[6] < 0.1  # they are 0.79 and 0


def test_a_clean_scan_of_fine_detail_is_left_nearly_alone(denoise):
    turns = Rotation.random(600, np.random.default_rng(0)).as_matrix().reshape(10, 10, 6, 3, 3)
    truth = turns @ WHITE_MATTER @ turns.mT
    for snr in (100, 1e12):
        scan = scan_of(truth, snr)
        assert (
            rms(denoise(*scan).tensor - truth)
            < 1.02 * rms(dtifit_psd.fit(*scan).tensor - truth) + 2e-8
        )


@pytest.mark.parametrize(("noise", "blur"), [(12, 0), (60, 0), (60, 0.7)])
def test_the_chosen_strength_is_nearly_the_best(denoise, noise, blur):
    rng, (bvals, bvecs) = np.random.default_rng(0), gradient_scheme({0: 2, 1000: 18})
    detail = ndimage.gaussian_filter(rng.normal(0, 6e-4, (16, 16, 8, 3, 3)), (1.2, 1.2, 1.2, 0, 0))
    truth = 9e-4 * np.eye(3) + detail + detail.mT
    signal = signal_of(truth, bvals, bvecs)
    shared = ndimage.gaussian_filter(rng.normal(size=signal.shape), (blur, blur, 0, 0), mode="wrap")
    data = signal + noise * shared / shared.std()
    chosen, *fixed = (
        rms(denoise(data, bvals, bvecs, denoise_strength=strength).tensor - truth)
        for strength in (None, 0.25, 0.5, 1, 2, 4, 8)
    )
    assert chosen < 1.05 * min(fixed) < max(fixed)


def test_the_recorded_strength_repeats_the_result_and_a_weak_one_changes_little(denoise):
    scan = scan_of(TRUTH, 15)
    chosen = denoise(*scan)
    given = denoise(*scan, denoise_strength=chosen.denoising["strength"])
    assert chosen.denoising["strength_chosen"] and not given.denoising["strength_chosen"]
    np.testing.assert_array_equal(given.tensor, chosen.tensor)
    plain, weak = dtifit_psd.fit(*scan), denoise(*scan, denoise_strength=1e-4)
    assert rms(weak.tensor - plain.tensor) < 0.05 * rms(chosen.tensor - plain.tensor)


def test_a_noisy_scalp_does_not_decide_the_brains_strength(denoise):
    turns = Rotation.random(600, np.random.default_rng(0)).as_matrix().reshape(10, 10, 6, 3, 3)
    brain, *table = scan_of(turns @ WHITE_MATTER @ turns.mT, 60)
    scalp = scan_of(uniform(8e-4 * np.eye(3), (40, 10, 6)), 6)[0] / 10
    alone, whole = denoise(brain, *table), denoise(np.concatenate([brain, scalp]), *table)
    assert whole.denoising["voxels"] > 2500
    assert whole.denoising["strength"] == pytest.approx(alone.denoising["strength"], rel=0.25)


def test_turning_the_scan_turns_the_result(denoise):
    data, bvals, bvecs = scan_of(TRUTH, 12)
    mask = np.random.default_rng(0).random(TRUTH.shape[:3]) < 0.9
    turn = Rotation.from_rotvec([0.3, 0.9, -0.5]).as_matrix()

    def turned(image):
        return np.flip(np.moveaxis(image, 2, 0), (0, 1))

    straight = denoise(data, bvals, bvecs, mask, voxel_size=(2, 2.5, 3))
    other = denoise(
        turned(data) * 1e-7, bvals, bvecs @ turn.T, turned(mask), voxel_size=(3, 2, 2.5)
    )
    assert other.denoising["strength"] == straight.denoising["strength"]
    np.testing.assert_allclose(other.tensor, turn @ turned(straight.tensor) @ turn.T, atol=2e-8)


def test_nothing_crosses_the_masks_edge(denoise):
    data, bvals, bvecs = scan_of(TRUTH, 12)
    mask = np.indices(TRUTH.shape[:3])[0] < 8
    masked, cropped = denoise(data, bvals, bvecs, mask), denoise(data[:8], bvals, bvecs)
    np.testing.assert_array_equal(masked.tensor[:8], cropped.tensor)
    assert not masked.tensor[8:].any()


def test_thick_slices_share_less(denoise):
    truth = uniform(8e-4 * np.eye(3), (12, 12, 5)).copy()
    truth[:, :, 2] += np.diag([1e-4, -1e-4, 0])
    scan = scan_of(truth, 15)
    kept = [
        denoise(*scan, voxel_size=(2, 2, thickness), denoise_strength=2)
        .tensor[:, :, 2]
        .mean((0, 1))
        for thickness in (2, 20)
    ]
    thin, thick = ((tensor[0, 0] - tensor[1, 1]) / 2e-4 for tensor in kept)
    assert thin < 0.7 and thick > 0.85


@pytest.mark.parametrize("which", [np.s_[:, :, :1], np.s_[:, :, 0], np.s_[:, 2:3]], ids=str)
def test_one_slice_is_denoised(denoise, which):
    data, *table = scan_of(TRUTH[which], 10)
    result = denoise(data, *table, voxel_size=(2, 2, 2)[: data.ndim - 1])
    plain = dtifit_psd.fit(data, *table)
    assert rms(result.tensor - TRUTH[which]) < 0.7 * rms(plain.tensor - TRUTH[which])


def test_a_list_of_voxels_is_refused():
    with pytest.raises(dtifit_psd.InputError, match="neighbours"):
        dtifit_psd.fit(*scan_of(TRUTH.reshape(-1, 3, 3), 10), denoise="local")


def test_bad_voxels_fail_alone_and_the_background_stays_as_fitted(denoise):
    bvals, bvecs = gradient_scheme({0: 2, 1000: 20})
    signal = np.zeros((26, 12, 6, len(bvals)))
    signal[:14] = signal_of(TRUTH, bvals, bvecs)
    data = rician(signal, 70, np.random.default_rng(0))
    data[3, 3, 3], data[5, 3, 3, 4:], data[7, 3, 3, 5], data[9, 3, 3] = np.nan, np.inf, np.nan, 500
    data[11, 3, 3, 8] = 1e30
    with pytest.warns(dtifit_psd.InputWarning):
        plain, result = dtifit_psd.fit(data, bvals, bvecs), denoise(data, bvals, bvecs)
    fitted = Status.FITTED.is_set(result.status)
    np.testing.assert_array_equal(fitted, Status.FITTED.is_set(plain.status))
    assert (result.evals[fitted] > 0).all() and not result.tensor[~fitted].any()
    beside = np.s_[:14, [2, 4]]
    assert rms(result.tensor[beside] - TRUTH[beside]) < 0.6 * rms(
        plain.tensor[beside] - TRUTH[beside]
    )
    assert np.mean(result.tensor[19:] == plain.tensor[19:]) > 0.95


def test_corrupt_samples_that_are_dropped_or_rejected_do_no_harm(denoise):
    data, *table = scan_of(TRUTH, 20, {0: 2, 1000: 30})
    clean, weights = rms(denoise(data, *table).tensor - TRUTH), np.ones(data.shape)
    data[:, :, 2:4, [6, 17]] *= 0.2
    weights[:, :, 2:4, [6, 17]] = 0
    assert rms(denoise(data, *table).tensor - TRUTH) > 1.5 * clean
    assert rms(denoise(data, *table, weights=weights).tensor - TRUTH) < 1.1 * clean
    robust = denoise(data, *table, method="robust")
    assert rms(robust.tensor - TRUTH) < 1.25 * clean
    assert robust.outliers[:, :, 2:4, [6, 17]].mean() > 0.8
    np.testing.assert_array_equal(Status.OUTLIERS.is_set(robust.status), robust.outliers.any(-1))


def test_the_field_is_smoothed_after_the_gradient_field_is_undone(denoise):
    rng, (bvals, bvecs) = np.random.default_rng(0), gradient_scheme({0: 2, 1000: 20})
    deviation = rng.normal(0, 0.1, TRUTH.shape)
    gradients = np.eye(3) + deviation
    data = rician(signal_of(gradients.mT @ TRUTH @ gradients, bvals, bvecs), 70, rng)
    field = deviation.mT.reshape(*TRUTH.shape[:3], 9)
    plain = dtifit_psd.fit(data, bvals, bvecs, grad_dev=field)
    result = denoise(data, bvals, bvecs, grad_dev=field)
    assert rms(result.tensor - TRUTH) < 0.5 * rms(plain.tensor - TRUTH)


def test_results_do_not_depend_on_jobs(denoise, monkeypatch):
    monkeypatch.setattr("dtifit_psd.pipeline.parallel.WORTH_WORKERS", 1)
    scan = scan_of(two_tissues((40, 30, 15)), 8, {0: 1, 1000: 9})
    alone, shared = (denoise(*scan, denoise_strength=1, jobs=jobs) for jobs in (1, 3))
    assert alone.denoising == shared.denoising
    for name in ("tensor", "s0", "status", "iterations"):
        np.testing.assert_array_equal(getattr(alone, name), getattr(shared, name))


def test_tgv_says_when_it_stops_short(monkeypatch):
    monkeypatch.setattr(tgv, "MOST_ITERATIONS", 10)
    with pytest.warns(dtifit_psd.InputWarning, match="10 iterations"):
        result = dtifit_psd.fit(*scan_of(TRUTH, 5), denoise="tgv", voxel_size=(2, 2, 2))
    assert not result.denoising["converged"] and result.evals.min() > 0


@pytest.mark.parametrize("method", ["local", "tgv"])
def test_the_command_denoises_only_when_asked_and_records_it(tmp_path, clean, method):
    fit = Fit(tmp_path, SAMPLE / "dwi.nii.gz", "--denoise", method, "--maps", "tensor,predicted,S0")
    assert not clean.record.get("denoising")
    assert fit.record["denoising"]["method"] == method and fit.record["denoising"]["strength"] > 0
    inside, truth = load(SAMPLE / "mask.nii.gz") > 0, load(SAMPLE / "truth.nii.gz")
    assert rms((fit["tensor"] - truth)[inside]) < 0.95 * rms((clean["tensor"] - truth)[inside])
    _, bvals, bvecs = arrays(SAMPLE)
    expected = fit["S0"][inside, None] * signal_of(fit.tensor[inside], bvals, bvecs.T) / 1000
    np.testing.assert_allclose(fit["predicted"][inside], expected, rtol=1e-4)


def test_batch_denoises_as_fit_does(tmp_path):
    folder = tmp_path / "study" / "sub-01" / "dwi"
    folder.mkdir(parents=True)
    for ending in ("nii.gz", "bval", "bvec"):
        shutil.copy(SAMPLE / f"dwi.{ending}", folder / f"sub-01_dwi.{ending}")
    options = "--denoise", "local", "--maps", "FA"
    cli("batch", tmp_path / "study", tmp_path / "derived", *options)
    (written,) = (tmp_path / "derived").rglob("*.nii.gz")
    np.testing.assert_array_equal(
        load(written), Fit(tmp_path, SAMPLE / "dwi.nii.gz", *options)["FA"]
    )


@needs_real_scans
def test_local_mends_the_speckle_of_a_real_scan():
    scan = *arrays(REAL / "prisma_ortho"), load(REAL / "prisma_ortho/mask.nii.gz")

    def lone_bright_voxels(**options):
        fa = dtifit_psd.fit(*scan, **options).fa
        return np.count_nonzero((fa > 0.7) & (ndimage.median_filter(fa, 3) < 0.3))

    assert lone_bright_voxels(denoise="local", voxel_size=(3, 3, 3)) < lone_bright_voxels() / 4


def test_a_files_voxel_size_reaches_the_denoiser_and_the_noise_map(tmp_path):
    scan, options = scan_of(TRUTH, 10), {"denoise": "local", "denoise_strength": 1}
    dwi = write_scan(tmp_path, *scan, np.diag([-2.0, 2, 6, 1]))
    found = Fit(tmp_path, dwi, "--denoise", "local", "--denoise-strength", 1, "--maps", "MD,noise")
    thick, cubic = (dtifit_psd.fit(*scan, voxel_size=(2, 2, z), **options) for z in (6, 2))
    for name in ("MD", "noise"):
        np.testing.assert_allclose(found[name], thick.map(name), rtol=1e-4)
        np.testing.assert_allclose(dtifit_psd.fit(dwi, **options).map(name), found[name], rtol=1e-4)
        assert not np.allclose(found[name], cubic.map(name), rtol=1e-2)


def test_tgv_keeps_the_floor_within_its_own_problem():
    """TGV rounds the corner where a ramp meets the floor. A floor applied afterwards would not."""
    ramp = np.linspace(3e-4, 12e-4, 12)[:, None, None, None, None] * uniform(np.eye(3), (12, 4, 4))
    scan, options = scan_of(ramp, 15), {"denoise": "tgv", "denoise_strength": 100}
    floored = dtifit_psd.fit(*scan, min_eigenvalue=7e-4, **options)
    clipped = dtifit_psd.fit(*scan, **options).evals.clip(7e-4).mean(axis=-1)
    assert floored.md[0].mean() == pytest.approx(7e-4, rel=0.01)
    assert (floored.md - clipped)[5].mean() > 1.5e-5  # the plane at which the ramp crosses it
