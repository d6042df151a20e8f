"""Properties of the fit, through the Python API."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import dti
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.transform import Rotation
from support import RULES, noisy_voxels, signal_of, tensors_with

from dtifit_psd import InputError, InputWarning, PositiveTensorModel, Status, fit, project
from dtifit_psd.fitting.maps import Maps, Orientation
from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.settings import METHODS
from dtifit_psd.fitting.voxel_fit import fit_voxels
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.phantom import gradient_scheme

DATA, BVALS, BVECS, TRUTH = noisy_voxels()
methods, s0_rules = st.sampled_from(METHODS), st.sampled_from(["fit", "measured"])


def closeness(method):
    """The robust fit judges in single precision, and nlls stops at a tolerance."""
    return 2e-7 if method in ("robust", "nlls") else 1e-10


@given(st.integers(0, 1000), methods, s0_rules)
def test_rotating_the_gradients_rotates_the_tensor(seed, method, s0):
    turn = Rotation.random(rng=seed).as_matrix()
    plain, turned = (fit(DATA, BVALS, g, method=method, s0=s0) for g in (BVECS, BVECS @ turn.T))
    np.testing.assert_allclose(turned.tensor, turn @ plain.tensor @ turn.T, atol=closeness(method))


@given(st.floats(-12, 12), methods, s0_rules)
def test_intensity_scale_changes_only_s0(power, method, s0):
    data = DATA.copy()
    data[::4, 7], data[::8, 9] = 0, -3
    plain, scaled = (fit(data * k, BVALS, BVECS, method=method, s0=s0) for k in (1, 10**power))
    np.testing.assert_allclose(scaled.tensor, plain.tensor, atol=closeness(method))
    np.testing.assert_allclose(scaled.s0, plain.s0 * 10**power, rtol=1e-4)


@given(st.integers(0, 3), methods, s0_rules, st.sampled_from(RULES))
def test_noiseless_tensors_of_every_rank_are_recovered(rank, method, s0, rule):
    values = np.array([1.7e-3, 6e-4, 2e-4]) * (np.arange(3) < rank)
    truth = tensors_with(values, 11, np.random.default_rng(rank))
    result = fit(signal_of(truth, BVALS, BVECS), BVALS, BVECS, method=method, s0=s0, solver=rule)
    np.testing.assert_allclose(result.tensor, truth, atol=3e-9)
    np.testing.assert_allclose(result.s0, 1000, rtol=1e-5)
    assert (result.evals > 0).all()


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("floor", [0, 1e-9, 1e-5])
def test_a_zero_optimum_gives_fa_zero(floor):
    rising = signal_of(-tensors_with((9e-4, 5e-4, 3e-4), 9, np.random.default_rng(0)), BVALS, BVECS)
    result = fit(rising, BVALS, BVECS, s0="measured", min_eigenvalue=floor)
    assert not result.fa.any()
    assert not result.mode.any()
    assert (result.status == Status.FITTED | Status.CONSTRAINED).all()
    np.testing.assert_allclose(result.evals, max(floor, 1e-30), rtol=1e-6)


def test_the_floor_holds_and_only_positive_voxels_skip_the_solver():
    free, held = (
        fit(DATA, BVALS, BVECS, solver="none"),
        fit(DATA, BVALS, BVECS, min_eigenvalue=5e-5),
    )
    active = free.evals[:, 2] <= 5e-5
    assert 20 < active.sum() < 190
    np.testing.assert_array_equal(Status.CONSTRAINED.is_set(held.status), active)
    np.testing.assert_array_equal(held.iterations > 0, active)
    np.testing.assert_array_equal(held.tensor[~active], free.tensor[~active])
    np.testing.assert_allclose(held.evals[active, 2], 5e-5, atol=1e-9)


def test_measured_s0_is_the_papers_problem():
    result = fit(DATA, BVALS, BVECS, method="ols", s0="measured")
    a0 = DATA[:, :2].mean(axis=1)
    b = BVALS[:, None, None] * BVECS[:, :, None] * BVECS[:, None]
    np.testing.assert_allclose(result.s0, a0)
    np.testing.assert_allclose(result.tensor, project(b, -np.log(DATA / a0[:, None])).x, atol=3e-9)


@pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
@given(
    arrays(float, (5, 20), elements=st.floats() | st.sampled_from([0.0, 1.0, 500.0])),
    methods,
    s0_rules,
)
def test_no_voxel_ends_a_run_or_disturbs_another(wild, method, s0):
    result = fit(np.vstack([DATA[:9], wild]), BVALS, BVECS, np.ones(14), method=method, s0=s0)
    fitted = Status.FITTED.is_set(result.status)
    assert fitted[:9].all()
    assert (result.status[~fitted] == Status.FAILED).all()
    assert all(np.isfinite(m).all() for m in (result.tensor, result.s0, result.evecs, result.gap))
    assert (np.linalg.eigvalsh(result.tensor[fitted].astype(np.float32).astype(float)) > 0).all()
    if method != "robust":  # which pools outlier rates
        alone = fit(DATA[:9], BVALS, BVECS, method=method, s0=s0)
        np.testing.assert_allclose(result.tensor[:9], alone.tensor, atol=closeness(method))


@pytest.mark.parametrize("method", ["ols", "iwls", "nlls"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_non_finite_sample_is_dropped_in_its_voxel_alone(bad, method):
    data = DATA.copy()
    data[3, 7] = bad
    result, whole = (fit(d, BVALS, BVECS, method=method) for d in (data, DATA))
    whole.tensor[3] = fit(DATA[3], BVALS, BVECS, method=method, exclude=[7]).tensor
    np.testing.assert_allclose(result.tensor, whole.tensor, atol=closeness(method))
    assert np.flatnonzero(Status.SAMPLES_REPLACED.is_set(result.status)).tolist() == [3]


def test_voxels_that_cannot_be_fitted_are_zero_and_flagged():
    data = DATA[:5].copy()
    data[0], data[1, :2], data[2, 5:], data[3] = 0, np.nan, np.nan, 7
    scattered = BVALS * np.linspace(0.995, 1.005, 20)  # which must not pass for a second shell
    with pytest.warns(InputWarning, match="3 voxels could not be fitted"):
        result = fit(data, scattered, BVECS, np.ones(5))
    assert result.status[:4].tolist() == [16, 16, 16, 3]
    assert not result.tensor[:3].any()
    assert not result.evecs[:3].any()
    assert result.fa[3] == 0


def test_seven_volumes_with_a_zero_are_fitted():
    data, bvals, bvecs, _ = noisy_voxels(5, shells={0: 1, 1000: 6})
    data[:, 3] = 0
    assert (fit(data, bvals, bvecs).status & 5 == 5).all()


def test_known_tensors_are_recovered_under_a_known_gradient_field():
    rng = np.random.default_rng(0)
    truth, field = tensors_with((1.7e-3, 5e-4, 0), 50, rng), rng.normal(0, 0.06, (50, 3, 3))
    real = np.einsum("vij,nj->vni", np.eye(3) + field, BVECS)
    data = 900 * np.exp(-BVALS * np.einsum("vni,vij,vnj->vn", real, truth, real))
    result = fit(data, BVALS, BVECS, grad_dev=field.mT.reshape(50, 9))
    np.testing.assert_allclose(result.tensor, truth, atol=3e-9)
    assert np.abs(fit(data, BVALS, BVECS).tensor - truth).max() > 1e-4


def test_a_gradient_field_gives_each_voxels_own_constrained_fit():
    field = np.random.default_rng(0).normal(0, 0.06, (20, 3, 3))
    result = fit(DATA[:20], BVALS, BVECS, grad_dev=field.mT.reshape(20, 9), min_eigenvalue=1e-4)
    for voxel in range(20):
        real = BVECS @ (np.eye(3) + field[voxel]).T
        own = fit(DATA[voxel], BVALS, real, bvec_norm="scale-b", min_eigenvalue=1e-4)
        np.testing.assert_allclose(result.tensor[voxel], own.tensor, atol=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bvals": BVALS[:-2]}, "20 volumes.*18 b-values.*20 directions"),
        ({"bvecs": None}, "bvecs is missing"),
        ({"bvals": BVECS, "bvecs": BVALS}, "swapped"),
        ({"mask": np.ones(7)}, "mask has shape"),
        ({"mask": np.zeros(200)}, "mask is empty"),
        ({"data": DATA * 1j}, "real numbers"),
        ({"data": 0 * DATA}, "no signal"),
        ({"method": "best"}, "Choose from"),
        ({"weights": -np.ones(20)}, "not negative"),
        ({"exclude": [20]}, "numbered 0 to 19"),
    ],
)
def test_the_api_makes_the_commands_checks(change, message):
    with pytest.raises(InputError, match=message):
        fit(**{"data": DATA, "bvals": BVALS, "bvecs": BVECS} | change)


def test_the_callers_arrays_are_left_alone():
    data, bvecs = np.asfortranarray(DATA), BVECS.copy()
    fit(data, BVALS, bvecs, method="nlls", flip="x")
    np.testing.assert_array_equal(data, DATA)
    np.testing.assert_array_equal(bvecs, BVECS)


def test_dipy_gets_a_real_tensor_fit():
    bvals, bvecs = gradient_scheme({0: 2, 1000: 18})
    table, data = gradient_table(bvals, bvecs=bvecs), DATA.reshape(4, 5, 10, 20)
    mask = np.arange(200).reshape(4, 5, 10) > 9
    theirs = dti.TensorModel(table, fit_method="OLS", return_S0_hat=True).fit(data, mask=mask)
    found, ours = (
        PositiveTensorModel(table, fit_method="OLS").fit(data, mask=mask),
        fit(data, table, mask=mask, method="ols"),
    )
    assert type(found) is dti.TensorFit
    np.testing.assert_allclose(found.quadratic_form, ours.tensor, atol=1e-15)
    for name in ("fa", "md", "ad", "rd"):
        np.testing.assert_allclose(getattr(found, name), getattr(ours, name), atol=1e-12)
    np.testing.assert_allclose(found.mode[mask], ours.mode[mask], atol=1e-9)
    free = ours.status == Status.FITTED
    np.testing.assert_allclose(found.predict(table)[free], theirs.predict(table)[free], rtol=1e-7)
    assert found[1, 2, 3].fa == found.fa[1, 2, 3]


def test_dipy_can_fit_voxel_by_voxel_even_where_one_is_empty():
    model = PositiveTensorModel(gradient_table(BVALS, bvecs=BVECS))
    assert model.fit(DATA[3]).fa == pytest.approx(fit(DATA, BVALS, BVECS).fa[3])
    assert model.fit(np.zeros(20)).fa == 0


def test_westins_measures_of_a_known_tensor():
    result = fit(signal_of(np.diag([1.5e-3, 1e-3, 5e-4])[None], BVALS, BVECS), BVALS, BVECS)
    found = [result.map(name).item() for name in ("CL", "CP", "CS")]
    assert found == pytest.approx([1 / 6, 1 / 3, 1 / 2], abs=1e-5)


def test_a_gradient_field_gives_a_round_tensor_no_anisotropy_before_the_constraint():
    stretch, count = np.diag([1.2, 1, 0.9]), len(BVALS)
    signal = signal_of(1e-3 * np.eye(3), BVALS, BVECS @ stretch)[:, None]
    design = build_design(GradientTable(BVALS, BVECS, np.arange(count), count, 1), FitSettings())
    fitted = fit_voxels(design, Stored(signal), grad_dev=(stretch - np.eye(3)).reshape(9, 1))
    assert fitted.fitted.all()
    assert Maps(fitted, Orientation()).rows("unconstrained_FA", float) < 1e-6
