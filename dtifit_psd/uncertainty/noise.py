"""The noise's standard deviation in every voxel, from its residuals and its neighbours'."""

from math import lgamma

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.uncertainty.lattice import Lattice
from dtifit_psd.uncertainty.residuals import Residuals

POOLING_WIDTH = 1.5  # voxels
CLEAR_OF_FLOOR = 3.5  # noise deviations; a weaker magnitude scatters less than the noise does
LEAST_NOISE = 1e-8  # of the signal; less is rounding


def summarise(residuals: Residuals, unit: np.ndarray) -> np.ndarray:
    """Three rows: each voxel's noise, degrees of freedom and signal, in the scan's units."""
    values, freedom, signal = residuals
    scatter = np.sqrt(np.einsum("nv,nv->v", values, values) / np.maximum(freedom, 0.5))
    scatter = np.maximum(scatter, LEAST_NOISE * signal)
    return np.where(freedom > 0, [scatter * unit, freedom, signal * unit], 0)


def _mean_cube_root(freedom: np.ndarray) -> np.ndarray:
    """The expected cube root of χ²/k, with k degrees of freedom."""
    knots = np.geomspace(0.5, 1000, 100)
    means = [np.cbrt(2 / k) * np.exp(lgamma(k / 2 + 1 / 3) - lgamma(k / 2)) for k in knots]
    return np.interp(freedom, knots, means)


def pooled_noise(summary: np.ndarray, lattice: Lattice | None) -> np.ndarray:
    """The noise in each voxel, from the rows of `summarise`. Without a lattice, each stands alone.

    Cube roots of the variances are averaged. They are nearly normal, so that one wild voxel counts
    for little, and unlike logarithms they survive a residual of exactly zero.
    """
    scatter, freedom, signal = summary
    if not (measured := freedom > 0).any():
        raise InputError(
            "The noise cannot be estimated: no voxel has a sample to spare once those that are "
            "missing or have zero weight are dropped. Check the image and any weights, or leave "
            "out --denoise and the maps of noise and errors."
        )
    if lattice is None:
        noise = np.where(measured, scatter, np.nan)
    else:
        roots = np.cbrt(scatter) ** 2 / _mean_cube_root(freedom)
        rough = lattice.local_means(roots, freedom, POOLING_WIDTH) ** 1.5
        # The background would pull the estimate down at the edge of the brain.
        clearance = np.where(measured, np.clip(signal / (CLEAR_OF_FLOOR * rough), 0.1, 1), 0)
        noise = lattice.local_means(roots, freedom * clearance**4, POOLING_WIDTH) ** 1.5
    if (unknown := ~(noise > 0)).any():
        noise[unknown] = np.median(noise[~unknown])
    return noise
