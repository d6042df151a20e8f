"""The blur and the interpolation, against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage
from support import INSTRUCTION_SETS

from dtifit_psd.alignment.poses import scaling
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.imaging.blur import gaussian_blur
from dtifit_psd.imaging.interpolation import sample_with_slopes, trilinear
from dtifit_psd.imaging.lattice import Lattice
from dtifit_psd.imaging.resampling import Warp, resample
from dtifit_psd.kernel import library


@pytest.mark.parametrize("shape", [(2, 5, 70, 150), (130, 1, 3), (4, 6, 1)])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("widths", [(1.5, 0.5, 3), (0, 2, 0), (0, 0, 0)])
@pytest.mark.parametrize("spoilt", [False, True])
def test_the_blur_is_the_weighted_mean_of_what_is_finite(shape, kind, widths, spoilt):
    image = np.random.default_rng(0).random(shape).astype(kind)
    if spoilt:
        image.flat[[7, 20]] = np.nan, np.inf
    finite = np.isfinite(image)
    sums, weights = (
        ndimage.gaussian_filter(
            each, widths[::-1], output=float, mode="constant", axes=(-3, -2, -1)
        )
        for each in (np.where(finite, image, 0), finite.astype(float))
    )
    blurred = gaussian_blur(image, np.array(widths))
    assert blurred.dtype == kind and not np.shares_memory(blurred, image)
    expected = sums / np.where(weights > 0, weights, np.nan)
    np.testing.assert_allclose(blurred, expected, rtol=20 * np.finfo(kind).eps)


def test_local_means_reach_equally_far_in_mm_along_each_axis():
    shape, values = (12, 10, 8), np.random.default_rng(0).random(960)
    sums, weights = (
        ndimage.gaussian_filter(each.reshape(shape[::-1]), (1, 2, 3), mode="constant")
        for each in (values, np.ones(960))
    )
    found = Lattice.of(np.arange(960), shape, (2, 3, 6)).local_means(values, np.ones(960), 3)
    np.testing.assert_allclose(found, (sums / weights).ravel(), atol=5e-3)


def test_absent_samples_do_not_darken_a_mean():
    volumes = np.array([[2, np.nan, np.nan], [4, 6, np.inf]])
    assert mean_of_present(volumes).tolist() == [3, 6, 0]


@pytest.mark.parametrize("shape", [(5, 6, 7), (5, 1, 2), (1, 1, 1)])
def test_interpolation_within_and_beyond_the_grid(shape):
    rng = np.random.default_rng(0)
    volumes, at = rng.random((2, *shape[::-1])), rng.uniform(-2, 8, (3, 500))
    expected = ndimage.map_coordinates(volumes[1].T, at, order=1, mode="nearest")
    found = trilinear(volumes.take, shape, at, first=volumes[0].size)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def random_warp(shape, rng, with_field):
    forms = rng.normal(0, 0.002, (4, 4, 4))
    forms[:, 3] += np.eye(4) + np.outer([1, 1, 1, 0], rng.normal(0, [0.03, 0.03, 0.03, 0.5]))
    field = rng.normal(0, 0.2, (2, *shape)).astype(np.float32) if with_field else None
    return Warp(forms, field, rng.normal(size=4))


@pytest.mark.parametrize("kernel", [*INSTRUCTION_SETS, library.TWIN])
@pytest.mark.parametrize("shape", [(5, 9, 70), (3, 4, 150), (12, 3, 4), (1, 6, 2)])
@pytest.mark.parametrize("with_field", [False, True])
def test_twin_resamplers_are_scipys_cubic_spline(monkeypatch, kernel, shape, with_field):
    monkeypatch.setenv(library.CHOICE_VARIABLE, kernel)
    rng = np.random.default_rng(0)
    volume, warp = rng.random(shape, np.float32), random_warp(shape, rng, with_field)
    *source, jacobian = warp.on_grid(shape)
    mirrored = np.pad(volume, 20, "symmetric").astype(float)
    expected = ndimage.map_coordinates(mirrored, np.add(source[::-1], 20)) * jacobian
    outside = [np.abs(at - (n - 1) / 2) > n / 2 for at, n in zip(source, shape[::-1], strict=True)]
    resample(volume, warp)
    np.testing.assert_allclose(volume, np.where(np.any(outside, 0), np.nan, expected), atol=3e-4)
    assert np.isfinite(volume).any()


@pytest.mark.parametrize("kernel", INSTRUCTION_SETS)
@pytest.mark.parametrize("slopes", [(-1, 0, 0), (0.6, 0, 0), (1.4, 0, 0), (0.9, 0.2, -0.1)])
def test_twin_resamplers_agree_where_successive_sources_are_not(monkeypatch, kernel, slopes):
    volume, matrix = np.random.default_rng(0).random((6, 9, 37), np.float32), np.eye(4)
    matrix[:3, 0], matrix[:3, 3] = slopes, 18 * (np.eye(3)[0] - slopes) + 0.23
    found = np.array([volume, volume])
    for each, choice in zip(found, (kernel, library.TWIN), strict=True):
        monkeypatch.setenv(library.CHOICE_VARIABLE, choice)
        resample(each, Warp.affine(matrix))
    np.testing.assert_allclose(*found, atol=3e-5)
    assert np.isfinite(found).mean() > 0.5


@pytest.mark.parametrize("kernel", INSTRUCTION_SETS)
@pytest.mark.parametrize("shape", [(5, 6, 7), (5, 1, 2), (1, 1, 1)])
def test_twin_samplers_give_the_same_values_and_slopes(monkeypatch, kernel, shape):
    rng = np.random.default_rng(0)
    volume, at = rng.random(shape, np.float32), rng.uniform(-2, 8, (3, 300)).astype(np.float32)
    found = np.empty((2, 4, 300), np.float32)
    for samples, choice in zip(found, (kernel, library.TWIN), strict=True):
        monkeypatch.setenv(library.CHOICE_VARIABLE, choice)
        sample_with_slopes(volume, at, samples)
    np.testing.assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize("shift", [(0, 0, 0), (0.5, 0, 0), (0.2, 0.4, 0.7)])
def test_the_noise_that_resampling_leaves_is_foreseen(shift):
    noise, forms = np.random.default_rng(0).standard_normal((50, 50, 50), "f4"), np.zeros((4, 4, 4))
    forms[:, 3] = scaling(1, shift)
    before = noise.var()
    resample(noise, Warp(forms))
    foreseen = Warp(forms).noise_left(np.zeros((3, 1), int))
    assert noise[3:-3, 3:-3, 3:-3].var() / before == pytest.approx(foreseen, rel=0.02)
