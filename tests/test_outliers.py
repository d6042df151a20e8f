"""Judging samples: the kernel against its twin, and leave-one-out fits done the long way."""

import numpy as np
import pytest
from support import INSTRUCTION_SETS

from dtifit_psd.fitting.robust.mixture import Noise, Rates, _residuals, judge_samples
from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.tensors import IDENTITY
from dtifit_psd.gradients.directions import outer_products
from dtifit_psd.kernel import library
from dtifit_psd.phantom import gradient_scheme


def spoilt_voxels(count, columns):
    rng = np.random.default_rng(count)
    bvals, bvecs = gradient_scheme({0: 3, 1000: 42})
    tensor_columns = -bvals[:, None] * outer_products(bvecs)
    matrix = np.column_stack([rng.normal(size=(45, columns - 7)), np.ones(45), tensor_columns])
    signal = 1000 * np.exp(tensor_columns @ IDENTITY * 8e-4) + rng.normal(0, 25, (45, count))
    return matrix, signal * rng.choice([1, 0.3, 1.9], signal.shape, p=[0.94, 0.04, 0.02]), rng


@pytest.mark.parametrize(
    ("count", "columns", "kind", "weighted"),
    [(1, 7, "i2", False), (13, 9, "f4", True), (67, 7, "f8", True), (11, 27, "f8", False)],
)
@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
def test_twin_judgements_agree(monkeypatch, instruction_set, count, columns, kind, weighted):
    matrix, signal, rng = spoilt_voxels(count, columns)
    if count > 1:
        signal[5, 1], signal[6, 2], signal[7, 3], signal[:, 4] = np.nan, -np.inf, -3, 0
    stored = Stored(signal.astype(kind), slope=2.0)
    user_weights = rng.choice([0, 0.5, 2, 2, 2], signal.shape) if weighted else None
    noise = Noise(50.0**2, 4.0, np.linspace(0.03, 0.1, 45))
    rates = Rates(*rng.uniform(0.001, 0.2, (2, 45, 4)), np.arange(count) // 20, noise)

    def judge(choice):
        monkeypatch.setenv(library.CHOICE_VARIABLE, choice)
        return judge_samples(matrix, stored, user_weights, rates)

    kernel, twin = judge(instruction_set), judge(library.TWIN)
    has_signal = np.arange(count) != 4
    for judgement in (kernel, twin):
        np.testing.assert_array_equal(np.isfinite(judgement.variance), has_signal)
    for ours, expected in zip(kernel, twin, strict=True):
        np.testing.assert_allclose(ours[..., has_signal], expected[..., has_signal], 1e-3, 1e-6)


def test_residuals_are_those_of_a_fit_without_the_sample():
    matrix, _, rng = spoilt_voxels(1, 8)
    signal = 1 + 1e-4 * rng.normal(size=(45, 1))  # so near 1 that the logarithm is linear
    weights, ones = rng.uniform(0.1, 1, (45, 1)), np.ones((45, 1))
    found = _residuals(matrix, signal, ones, np.log(signal), ones, weights)
    for sample in range(45):
        others = np.delete(matrix * np.sqrt(weights), sample, axis=0)
        response = np.delete(np.log(signal) * np.sqrt(weights), sample)
        error = np.log(signal[sample, 0]) - matrix[sample] @ np.linalg.lstsq(others, response)[0]
        spread = 1 + matrix[sample] @ np.linalg.solve(others.T @ others, matrix[sample])
        assert found.spread[sample, 0] == pytest.approx(spread)
        assert found.squared[sample, 0] == pytest.approx(error**2 / spread, rel=1e-2)
