"""The blur and the interpolation, against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from dtifit_psd.imaging.blur import gaussian_blur
from dtifit_psd.imaging.interpolation import trilinear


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


@pytest.mark.parametrize("shape", [(5, 6, 7), (5, 1, 2), (1, 1, 1)])
def test_interpolation_within_and_beyond_the_grid(shape):
    rng = np.random.default_rng(0)
    volumes, at = rng.random((2, *shape[::-1])), rng.uniform(-2, 8, (3, 500))
    expected = ndimage.map_coordinates(volumes[1].T, at, order=1, mode="nearest")
    found = trilinear(volumes.take, shape, at, first=volumes[0].size)
    np.testing.assert_allclose(found, expected, atol=1e-6)
