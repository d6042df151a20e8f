"""The C kernel against its NumPy twins, on every instruction set.

test_builds.py runs the tests whose names begin with `test_twin` on other builds too.
"""

import warnings

import numpy as np
import pytest
from problems import with_condition
from support import INSTRUCTION_SETS, RULES, noisy_voxels, signal_of, tensors_with

import dtifit_psd
from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.fill import find_fill
from dtifit_psd.fitting.least_squares import weighted_fit
from dtifit_psd.fitting.samples import Stored
from dtifit_psd.kernel import library
from dtifit_psd.kernel.runs import read_runs

COUNTS = [1, 3, 8, 13, 67]


@pytest.fixture(params=INSTRUCTION_SETS)
def twice(request, monkeypatch):
    """Call a function on the kernel, and then on the twin."""

    def call(function):
        for choice in (request.param, library.TWIN):
            monkeypatch.setenv(library.CHOICE_VARIABLE, choice)
            yield function()

    return call


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("count", COUNTS)
def test_twin_solvers_agree(twice, count, rule, shared):
    problems = with_condition(3, 300, count, np.random.default_rng(count))
    operators = problems.operators[0] if shared else problems.operators
    kernel, twin = twice(lambda: dtifit_psd.solve(operators, problems.targets, solver=rule))
    np.testing.assert_allclose(kernel.x, twin.x, atol=1e-10)
    assert kernel.outcome.tolist() == twin.outcome.tolist()
    assert np.abs(kernel.iterations - twin.iterations).max() <= 1


@pytest.mark.parametrize("columns", [6, 7, 9, 16])
@pytest.mark.parametrize("count", COUNTS)
def test_twin_least_squares_agree(twice, count, columns):
    rng = np.random.default_rng(count)
    matrix, (response, weights, prior) = rng.normal(size=(40, columns)), rng.random((3, 40, count))
    prior[prior < 0.2] = 0
    kernel, twin = twice(
        lambda: weighted_fit(matrix, response, weights, prior, 2, with_variance=True)
    )
    for ours, reference in zip(kernel, twin, strict=True):
        np.testing.assert_allclose(ours, reference, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("method", ["ols", "wls", "iwls"])
@pytest.mark.parametrize("dtype", ["i2", "u2", "f4", "f8", ">i4"])
@pytest.mark.parametrize("count", [1, 13, 67])
def test_twin_fits_agree(twice, count, dtype, method):
    data, bvals, bvecs, _ = noisy_voxels(count)
    data[::3, 5], data[::6, 9] = 0, 0
    kernel, twin = twice(lambda: dtifit_psd.fit(data.astype(dtype), bvals, bvecs, method=method))
    np.testing.assert_allclose(kernel.tensor, twin.tensor, atol=1e-11)
    np.testing.assert_allclose(kernel.s0, twin.s0, rtol=1e-8)
    assert kernel.status.tolist() == twin.status.tolist()


@pytest.mark.parametrize(
    "values", [(3, 2, -1), (1, 1, 1), (2, 1, 1), (1, 1 - 1e-9, 1e-12), (0, 0, 0)]
)
def test_twin_eigensystems_are_accurate_at_repeated_eigenvalues(twice, values):
    matrices = tensors_with(1e-3 * np.array(values), 67, np.random.default_rng(0))
    for found, vectors in twice(lambda: tensors.eigensystem(dtifit_psd.pack(matrices).T)):
        np.testing.assert_allclose(found.T - 1e-3 * np.array(values), 0, atol=2e-17)
        np.testing.assert_allclose(vectors.T.mT @ vectors.T - np.eye(3), 0, atol=1e-14)
        np.testing.assert_allclose(
            vectors.T * found.T[:, None] @ vectors.T.mT, matrices, atol=2e-17
        )


@pytest.mark.parametrize("shift", ["none", "shared", "own"])
@pytest.mark.parametrize("count", COUNTS)
def test_twin_tests_of_definiteness_agree_with_the_eigenvalues(twice, count, shift):
    rng = np.random.default_rng(count)
    values = rng.normal(1e-3, 1e-3, (count, 1, 3))
    shift = {"none": 0, "shared": 2e-4, "own": rng.normal(0, 5e-4, count)}[shift]
    packed = dtifit_psd.pack(tensors_with(values, count, rng)).T.copy()
    expected = values.min(axis=(1, 2)) > shift
    packed[3, -1], expected[-1] = np.nan, False
    for found in twice(lambda: tensors.is_definite(packed, shift)):
        assert found.tolist() == expected.tolist()


@pytest.mark.parametrize(("method", "error"), [("ols", 1e-15), ("iwls", 1e-12)])
def test_twin_logarithms_recover_exact_tensors_over_six_decades(twice, method, error):
    """The samples fall in every interval of the kernel's tables."""
    rng = np.random.default_rng(0)
    _, bvals, bvecs, _ = noisy_voxels(1)
    truth = tensors_with(rng.uniform(1e-4, 13e-3, (300, 1, 3)), 300, rng)
    data = signal_of(truth, bvals, bvecs) * 10.0 ** rng.uniform(-20, 20, (300, 1))
    with warnings.catch_warnings(action="ignore", category=dtifit_psd.InputWarning):
        for fit in twice(lambda: dtifit_psd.fit(data, bvals, bvecs, method=method)):
            np.testing.assert_allclose(fit.tensor, truth, rtol=0, atol=error)


VOXEL_CHOICES = {
    "all": lambda rng, size: np.arange(size),
    "more runs than a span holds": lambda rng, size: np.arange(0, size, 2),
    "far apart": lambda rng, size: np.flatnonzero(rng.random(size) < 2e-4),
    "in any order, with repeats": lambda rng, size: rng.integers(size, size=300),
}


@pytest.mark.parametrize("dtype", ["u1", "f8"])
@pytest.mark.parametrize("choice", VOXEL_CHOICES)
@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
def test_twin_readers_take_any_voxels(monkeypatch, tmp_path, instructions, choice, dtype):
    monkeypatch.setenv(library.CHOICE_VARIABLE, instructions)
    rng = np.random.default_rng(0)
    volumes = rng.integers(256, size=(2, 140_000)).astype(dtype)
    volumes.tofile(tmp_path / "volumes")
    within = VOXEL_CHOICES[choice](rng, volumes.shape[1])
    samples = np.zeros((2, len(within)), dtype)
    with open(tmp_path / "volumes", "rb") as file:
        assert read_runs(file.fileno(), np.array([0, volumes.strides[0]]), within, samples)
    np.testing.assert_array_equal(samples, volumes[:, within])


@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
def test_twin_readers_of_masked_voxels_agree(monkeypatch, tmp_path, instructions):
    monkeypatch.setenv(library.CHOICE_VARIABLE, instructions)
    volumes = np.arange(5 * 67, dtype=np.int16).reshape(5, 67)
    volumes.tofile(tmp_path / "volumes")
    within = np.flatnonzero(np.random.default_rng(0).random(67) < 0.6)
    spans, samples = np.arange(5) * volumes.strides[0], np.zeros((5, len(within)), np.int16)
    with open(tmp_path / "volumes", "rb") as file:
        assert read_runs(file.fileno(), spans, within, samples)
        np.testing.assert_array_equal(samples, volumes[:, within])
        assert not read_runs(file.fileno(), spans + volumes.strides[0], within, samples)


def test_a_lane_does_not_depend_on_its_neighbours(twice):
    problems = with_condition(3, 1e4, 41, np.random.default_rng(0))
    operators, targets = problems.operators, problems.targets
    forwards, backwards = next(
        twice(lambda: [dtifit_psd.solve(operators[::s], targets[::s]) for s in (1, -1)])
    )
    np.testing.assert_array_equal(forwards.x, backwards.x[::-1])


@pytest.mark.parametrize(
    ("dtype", "least", "most"), [("i2", -5, 900), ("u2", 5, 60_000), ("f4", -5, 900)]
)
def test_twin_readers_of_samples_heed_their_type_and_scaling(twice, dtype, least, most):
    values = np.tile(np.linspace(least, most, 8)[:, None], 13).astype(dtype)
    stored = Stored(values, slope=2.0, intercept=30.0)
    for found in twice(lambda: find_fill(np.eye(8, 7), np.arange(8) == 7, stored)):
        assert found.lowest.tolist() == [2 * least + 30] * 13
        assert found.peak.tolist() == [2 * most + 30] * 13
