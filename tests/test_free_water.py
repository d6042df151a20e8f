"""The free-water fit, against known compartments, SciPy's optimum and DIPY."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import INSTRUCTION_SETS, cli, load, tensors_with

import dtifit_psd
from dtifit_psd import Status
from dtifit_psd.fitting.tensors import IDENTITY
from dtifit_psd.gradients.directions import outer_products
from dtifit_psd.kernel import library
from dtifit_psd.models.freewater.compartments import Decays, linearise_compartments
from dtifit_psd.phantom import WET_PHANTOM, gradient_scheme, rician

BVALS, BVECS = gradient_scheme({0: 4, 500: 20, 1200: 20})
WATER = np.exp(-3e-3 * BVALS)


def signal_of(tensors, fraction, bvecs=BVECS):
    tissue = np.exp(-BVALS * np.einsum("ni,vij,nj->vn", bvecs, tensors, bvecs))
    fluid = WATER ** np.square(bvecs).sum(axis=1)
    return 1000 * ((1 - fraction[:, None]) * tissue + fraction[:, None] * fluid)


def voxels(count=60, noise=0, wettest=0.7, eigenvalues=(1.6e-3, 3e-4, 5e-5)):
    rng = np.random.default_rng(0)
    tensors, fraction = tensors_with(eigenvalues, count, rng), np.linspace(0, wettest, count)
    return rician(signal_of(tensors, fraction), noise, rng), tensors, fraction


def fit(signal, **options):
    return dtifit_psd.fit(signal, BVALS, BVECS, model="fwdti", **options)


def test_known_compartments_are_recovered(both_paths):
    signal, tensors, fraction = voxels()
    result = fit(signal)
    np.testing.assert_allclose(result.fw, fraction, atol=1e-5)
    np.testing.assert_allclose(result.tensor, tensors, atol=2e-8)
    np.testing.assert_allclose(result.predicted, signal, rtol=1e-5)


def test_scipy_finds_no_better_point_within_the_bounds(both_paths):
    signal = voxels(30, noise=50)[0]
    result = fit(signal)
    assert result.evals.min() > 0 and Status.CONSTRAINED.is_set(result.status).any()
    assert result.fw.min() == 0 and not Status.UNSETTLED.is_set(result.status).any()
    for n, samples in enumerate(signal):

        def residuals(x, samples=samples):
            root = x[2:].reshape(3, 3)
            return x[0] * signal_of(1e-3 * (root @ root.T)[None], x[1:2])[0] - samples

        start = [1, 0.3, *np.linalg.cholesky(1e3 * result.tensor[n] + 0.05 * np.eye(3)).ravel()]
        bounds = [-np.inf, 0, *[-np.inf] * 9], [np.inf, 1, *[np.inf] * 9]
        best = 2 * least_squares(residuals, start, bounds=bounds).cost
        assert np.square(result.predicted[n] - samples).sum() <= best * (1 + 1e-5)


def test_it_agrees_with_dipy():
    from dipy.core.gradients import gradient_table
    from dipy.reconst.fwdti import FreeWaterTensorModel

    signal = voxels(30, noise=15, eigenvalues=(1.5e-3, 5e-4, 4e-4))[0][3:]
    theirs = FreeWaterTensorModel(gradient_table(BVALS, bvecs=BVECS)).fit(signal)
    np.testing.assert_allclose([fit(signal).fw, fit(signal).fa], [theirs.f, theirs.fa], atol=2e-3)


@pytest.mark.parametrize("kernel", INSTRUCTION_SETS)
@pytest.mark.parametrize("is_shared", [True, False])
def test_twin_steps_agree(monkeypatch, kernel, is_shared):
    rng, signal = np.random.default_rng(0), voxels(21, noise=30)[0].T / 1000
    fluid = WATER[:, None] ** (1 if is_shared else rng.uniform(0.9, 1.1, 21))
    decays = Decays(-BVALS[:, None] * outer_products(BVECS), fluid)
    weights, chosen = None if is_shared else rng.random(signal.shape), rng.permutation(21)[:11]
    at = np.vstack([rng.uniform(0, 0.5, (2, 11)), 8e-4 * IDENTITY + rng.normal(0, 5e-5, (6, 11))])
    given = decays, signal, weights, chosen, at, 1.1 * at, rng.random((8, 11))
    found = []
    for choice in (kernel, library.TWIN):
        monkeypatch.setenv(library.CHOICE_VARIABLE, choice)
        misfit, linear = linearise_compartments(*given)
        found.append([misfit, *linear[:3]])
    for ours, twins in zip(*found, strict=True):
        np.testing.assert_allclose(ours, twins, rtol=1e-6, atol=1e-9 * np.abs(twins).max())


def test_fluid_and_spoilt_voxels_are_marked_and_never_end_the_fit():
    signal = np.vstack(
        [voxels(40)[0], rician(np.tile(1000 * WATER, (200, 1)), 20, np.random.default_rng(0))]
    )
    signal[0], signal[1, 4:], signal[2, 9], signal[3, 7] = np.nan, 0, np.inf, -1e30
    with pytest.warns(dtifit_psd.InputWarning):
        result = fit(signal, mask=np.ones(len(signal)))
    assert Status.FITTED.is_set(result.status[2:]).all() and np.isfinite(result.fw).all()
    assert result.implausible[40:].all() and not result.implausible[4:40].any()
    assert np.median(result.fw[40:]) > 0.95 and result.evals[40:].min() > 0


def test_weights_outliers_and_gradient_fields():
    signal, tensors, fraction = voxels(300, noise=5)
    clean, spoilt = fit(signal, exclude=30).fw, signal.copy()
    spoilt[:, 30] *= 0.2
    weights = np.ones_like(signal)
    weights[1:, 30] = 0
    np.testing.assert_allclose(fit(spoilt, weights=weights).fw[1:], clean[1:], atol=1e-4)
    with pytest.warns(dtifit_psd.InputWarning):
        assert np.abs(fit(spoilt, method="robust").fw - clean).mean() < 0.003
    field = np.diag([0.1, 0.05, -0.03]) + 0.02
    signal = signal_of(tensors, fraction, BVECS @ (np.eye(3) + field).T)
    np.testing.assert_allclose(fit(signal, grad_dev=field.ravel()).fw, fraction, atol=1e-4)


@pytest.mark.parametrize(
    ("shells", "cause"),
    [
        ({0: 2, 1000: 30}, "MD renamed"),
        ({0: 2, 950: 15, 1100: 15}, "MD renamed"),
        ({800: 9, 1400: 9, 2000: 9}, "low b"),
    ],
)
def test_schemes_that_cannot_tell_water_are_refused(shells, cause):
    bvals, bvecs = gradient_scheme(shells)
    with pytest.raises(dtifit_psd.InputError, match=cause):
        dtifit_psd.fit(np.exp(-1e-3 * bvals), bvals, bvecs, model="fwdti")


@pytest.mark.parametrize(
    ("lowest", "advice"), [(500, "--bmax 1000"), (1000, "cannot be fitted alone")]
)
def test_high_shells_draw_a_warning(lowest, advice):
    bvals, bvecs = gradient_scheme({0: 2, lowest: 12, 1000: 12, 2500: 12})
    with pytest.warns(dtifit_psd.InputWarning, match=f"reads as water.*{advice}"):
        dtifit_psd.fit(np.tile(np.exp(-8e-4 * bvals), (30, 1)), bvals, bvecs, model="fwdti")


def test_the_command_on_a_head_that_moves(tmp_path):
    phantom = replace(WET_PHANTOM, shape=(32, 36, 28), shells={0: 3, 500: 14, 1200: 14}, motion=1)
    phantom.write(tmp_path)
    words = "--model", "fwdti", "--align", "--report", "-m", tmp_path / "mask.nii.gz"
    cli(
        "fit",
        tmp_path / "dwi.nii.gz",
        *words,
        "--regions",
        tmp_path / "mask.nii.gz",
        "-o",
        tmp_path / "x",
    )
    assert np.median(load(tmp_path / "x_FW.nii.gz")[phantom.anatomy()[0]]) == pytest.approx(
        0.15, abs=0.04
    )
    assert "Free-water fraction" in (tmp_path / "x_report.html").read_text()
    assert "FW_median" in (tmp_path / "x_regions.tsv").read_text()


def test_fluid_that_is_faster_than_water_is_all_water():
    assert fit(1000 * WATER[None] ** 1.2).fw.tolist() == [1]
