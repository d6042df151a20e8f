"""The kurtosis model's constraint: against Clarabel, against its twin, and on the worst input."""

import clarabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kurtosis_support import (
    BVALS,
    BVECS,
    MULTI_SHELL,
    SCALAR_MAPS,
    KurtosisFit,
    along,
    full_tensor,
    known_tissue,
    model_signal,
    real_voxels,
    with_noise,
)
from scipy import sparse
from support import INSTRUCTION_SETS, REAL, Fit, needs_real_scans, signal_of, tensors_with

from dtifit_psd import Status
from dtifit_psd.fitting.least_squares import weighted_fit
from dtifit_psd.kernel import library
from dtifit_psd.models.kurtosis.constraint import constrain_kurtosis
from dtifit_psd.phantom import gradient_scheme, spread_directions

BOUNDS = {"decay": 6, "monotone": 3}
SPHERE = spread_directions(300)


def hard_voxels(count):
    """Tissue, thin tracts, fluid and pure noise, so that each constraint acts somewhere."""
    rng = np.random.default_rng(count)
    tracts = signal_of(tensors_with((1.8e-3, 1e-4, 1e-5), count, rng), BVALS, BVECS)
    fluid = np.tile(1000 * np.exp(-3e-3 * BVALS), (count, 1))
    kinds = model_signal(*known_tissue(count)), tracts, fluid, np.zeros_like(fluid)
    return with_noise(np.stack(kinds, axis=1).reshape(-1, len(BVALS))[:count], 50)


def outer_coordinates(vectors):
    """Coordinates of vvᵀ in the order and scale of Clarabel's semi-definite cone."""
    columns, rows = np.tril_indices(vectors.shape[1])
    return vectors[:, rows] * vectors[:, columns] * np.where(rows == columns, 1, np.sqrt(2))


def clarabel_log_signal(signal, bvals, bvecs, factor, floor):
    """The optimal prediction under weights S². The unknowns are ln S0, D − floor, and the Gram
    matrices of V and of its distance from the bound, which are tied together on 15 directions."""
    b, floor, slope = bvals[:, None] / 1e3, floor * 1e3, factor * 1e3 / bvals.max()
    squares, ties = outer_coordinates(bvecs), outer_coordinates(spread_directions(15))
    columns = np.ones_like(b), -b * squares, b**2 / 6 * outer_coordinates(squares)
    design = np.hstack([*columns, np.zeros((len(b), 21))])
    shift = -floor * b[:, 0] * (bvecs**2).sum(axis=1) + np.log(signal.max())
    weighted = design.T * (signal / signal.max()) ** 2
    tied = np.hstack([np.zeros((15, 1)), -slope * ties, *[outer_coordinates(ties)] * 2])
    cones = [clarabel.ZeroConeT(15), *map(clarabel.PSDTriangleConeT, (3, 6, 6))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-11
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(weighted @ design)),
        -weighted @ (np.log(signal) - shift),
        sparse.csc_matrix(np.vstack([tied, -np.eye(49)[1:]])),
        np.concatenate([np.full(15, slope * floor), np.zeros(48)]),
        cones,
        settings,
    ).solve()
    return design @ solution.x + shift


def assert_feasible(fit, factor=6, floor=1e-9, largest_b=2000):
    for name in ("tensor", "kurtosis", "FA", "S0", "gap", *SCALAR_MAPS):
        assert np.isfinite(fit[name]).all(), name
    assert min(fit[name].min() for name in SCALAR_MAPS) >= 0
    fitted = Status.FITTED.is_set(fit["status"])
    assert np.linalg.eigvalsh(fit.tensor[fitted]).min() >= floor * (1 - 1e-6)
    stored = full_tensor(fit["kurtosis"].astype(np.float32).astype(float))
    assert along(stored, SPHERE).min() >= 0
    quartic = along(fit.kurtosis, SPHERE) * fit["MD"][:, None] ** 2
    bound = factor / largest_b * along(fit.tensor, SPHERE)
    assert (quartic <= bound + 1e-6 * bound.max(axis=1, keepdims=True)).all()
    assert max(fit[name].max() for name in ("MK", "AK", "RK")) <= 6 + 1e-5


def assert_optimal(signal, bvals, bvecs, bound, floor):
    fit = KurtosisFit(
        signal, bvals, bvecs, method="wls", kurtosis_bound=bound, min_eigenvalue=floor
    )
    assert_feasible(fit, BOUNDS[bound], floor, bvals.max())
    assert Status.CONSTRAINED.is_set(fit["status"]).mean() > 0.15
    assert not Status.UNCERTIFIED.is_set(fit["status"]).any()
    ours = np.log(fit["predicted"])
    theirs = np.array([clarabel_log_signal(s, bvals, bvecs, BOUNDS[bound], floor) for s in signal])
    costs = [((signal * (each - np.log(signal))) ** 2).sum(axis=1) for each in (ours, theirs)]
    convex = ~fit.maps.fit.estimate.capped
    assert convex.mean() > 0.5 and fit["implausible"][~convex].all()
    assert np.abs(costs[0] / costs[1] - 1)[convex].max() < 1e-6
    assert (np.abs(ours - theirs) * signal / signal.max(axis=1, keepdims=True))[convex].max() < 1e-4


@pytest.mark.parametrize("floor", [1e-9, 2e-4])
@pytest.mark.parametrize("bound", BOUNDS)
def test_it_finds_clarabels_optimum(both_paths, bound, floor):
    assert_optimal(hard_voxels(24), BVALS, BVECS, bound, floor)


@needs_real_scans
@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize(("name", "step"), [("mdt_b1k_b2k", 100), ("vt_dki_nrrd", 300)])
def test_it_finds_clarabels_optimum_in_real_scans(name, step, bound):
    assert_optimal(*real_voxels(name, step), bound, 1e-9)


@pytest.mark.parametrize("bound", BOUNDS)
def test_a_feasible_fit_is_left_alone(both_paths, bound):
    signal = with_noise(model_signal(*known_tissue(200)), 3)
    free, held = KurtosisFit(signal, solver="none"), KurtosisFit(signal, kurtosis_bound=bound)
    moved = Status.CONSTRAINED.is_set(held["status"])
    least = along(free.kurtosis, SPHERE).min(axis=1)
    assert moved[least < 0].all() and not moved[least > 0.01].any() and 0 < moved.mean() < 0.9
    assert np.array_equal(held["MK"][~moved], free["MK"][~moved])
    assert np.array_equal(held["iterations"] > 0, moved)


@pytest.mark.parametrize("count", [1, 13, 67])
@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
def test_twin_constraints_agree(monkeypatch, instructions, count):
    fits = []
    for choice in (instructions, library.TWIN):
        monkeypatch.setenv(library.CHOICE_VARIABLE, choice)
        fits.append(KurtosisFit(hard_voxels(count), min_eigenvalue=1e-5))
    kernel, twin = fits
    assert np.array_equal(kernel["status"], twin["status"])
    assert np.abs(kernel["iterations"] - twin["iterations"]).max() <= 1
    np.testing.assert_allclose(kernel["predicted"], twin["predicted"], rtol=1e-4)


@pytest.mark.parametrize(("columns", "constrained"), [(22, 21), (21, 21), (22, 6), (7, 7)])
@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
def test_twin_wide_least_squares_agree(monkeypatch, instructions, columns, constrained):
    rng = np.random.default_rng(columns)
    matrix, (response, weights, prior) = rng.normal(size=(55, columns)), rng.random((3, 55, 13))
    fits = []
    for choice in (instructions, library.TWIN):
        monkeypatch.setenv(library.CHOICE_VARIABLE, choice)
        fits.append(weighted_fit(matrix, response, weights, prior, 1, 1e-10, True, constrained))
    for kernel, twin in zip(*fits, strict=True):
        np.testing.assert_allclose(kernel, twin, rtol=1e-6, atol=1e-8)


def test_a_voxel_does_not_depend_on_its_neighbours():
    signal = hard_voxels(40)
    forwards, backwards = KurtosisFit(signal), KurtosisFit(signal[::-1])
    assert np.array_equal(forwards["iterations"], backwards["iterations"][::-1])
    np.testing.assert_allclose(forwards["predicted"], backwards["predicted"][::-1], rtol=1e-7)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("counts", [False, True])
def test_pure_noise_is_certified(bound, counts):
    noise = with_noise(np.zeros((10_000 if library.active() else 200, len(BVALS))), 1.5)
    fit = KurtosisFit(np.rint(noise) if counts else noise, kurtosis_bound=bound)
    assert_feasible(fit, BOUNDS[bound])
    assert Status.FITTED.is_set(fit["status"]).all()
    assert Status.UNCERTIFIED.is_set(fit["status"]).sum() <= 1


@pytest.mark.parametrize("method", ["ols", "iwls"])
@pytest.mark.parametrize("floor", [0, 1e-9])
@pytest.mark.parametrize("bound", BOUNDS)
def test_a_constant_signal_is_certified(both_paths, bound, floor, method):
    ripple = np.outer([0, 0, 1e-15, 1e-12, 1e-8, 1e-4], np.sin(np.arange(len(BVALS))))
    signal = np.array([[1], [777], [3], [3], [3], [3]]) * (1 + ripple)
    fit = KurtosisFit(signal, kurtosis_bound=bound, min_eigenvalue=floor, method=method)
    assert_feasible(fit, BOUNDS[bound], floor)
    assert Status.FITTED.is_set(fit["status"]).all()
    # Without a floor D and V are both rounding, and their ratio may meet the cap.
    exempt = fit.maps.fit.estimate.capped & (floor == 0)
    assert not Status.UNCERTIFIED.is_set(fit["status"])[~exempt].any()
    assert fit["MD"].max() < 1e-6


@needs_real_scans
@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize(
    ("name", "masked"), [("mdt_b1k_b2k", True), *((name, False) for name in MULTI_SHELL)]
)
def test_real_scans_have_no_black_voxel(tmp_path, name, masked, bound):
    mask = ["--mask", REAL / name / "mask.nii.gz"] if masked else []
    maps = "--maps", "default,MKT,KFA", "--kurtosis-bound", bound
    fit = Fit(tmp_path, REAL / name / "dwi.nii.gz", "--model", "dki", *maps, *mask, "-j", 1)
    assert all(np.isfinite(fit[each]).all() and fit[each].min() >= 0 for each in SCALAR_MAPS)
    assert np.isfinite(fit["kurtosis"]).all()
    assert fit.record["voxels"]["uncertified"] <= fit.record["voxels"]["fitted"] / 10_000


@pytest.mark.parametrize("max_iter", [1, 3, 6])
def test_an_unfinished_answer_is_feasible_and_its_gap_is_true(both_paths, max_iter):
    signal = hard_voxels(40)
    early, optimum = (KurtosisFit(signal, method="ols", max_iter=n) for n in (max_iter, 100))
    assert_feasible(early)
    assert Status.UNCERTIFIED.is_set(early["status"]).mean() > 0.5
    # The gap is relative to the cost of the flat signal that V = 0 and D = 0 predict.
    free = KurtosisFit(signal, method="ols", solver="none")
    scale = len(BVALS) * np.log(free["predicted"]).var(axis=1)
    excess = (early["sse"] - optimum["sse"]) / 2 / scale
    convex = ~(early.maps.fit.estimate.capped | optimum.maps.fit.estimate.capped)
    assert (excess <= early["gap"] * 1.001 + 1e-9)[convex & (early["gap"] < 1)].all()
    assert (convex & (early["gap"] < 1)).mean() > 0.2


def test_a_singular_operator_gets_a_feasible_answer(both_paths):
    operators = np.array([np.ones((21, 21)), -np.eye(21), np.eye(21), np.eye(21)])
    fitted = np.full((4, 21), -1.0)
    fitted[3] = np.nan
    answers = constrain_kurtosis(operators, fitted, np.zeros((1, 6)), 1.0, 1e-12, 50)
    assert np.isfinite(answers.x[:3]).all() and np.isnan(answers.x[3]).all()
    assert answers.certified.tolist() == [False, False, True, True]
    assert not answers.x[:2, :15].any()


@given(st.integers(0, 2**32), st.integers(1200, 3000), st.integers(6, 20), st.floats(0, 4))
def test_any_scheme_and_signal_give_a_feasible_answer(seed, top, lower_count, decades):
    bvals, bvecs = gradient_scheme({0: 1, top // 2: lower_count, top: 18})
    signal = 10 ** np.random.default_rng(seed).uniform(0, decades, (9, len(bvals)))
    assert_feasible(KurtosisFit(signal, bvals, bvecs), largest_b=top)
