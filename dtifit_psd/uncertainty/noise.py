"""The noise's standard deviation in every voxel, from its residuals and its neighbours'."""

from math import lgamma

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.imaging.lattice import Lattice
from dtifit_psd.uncertainty.residuals import Residuals

# These are chosen, but for the second, which follows from the first.
POOLING_WIDTH = 1.5  # voxels
POOLED_VOXELS = 50  # in effect: from 28 in a lone slice to 150 deep in a volume
CLEAR_OF_FLOOR = 3.5  # noise deviations; a weaker magnitude scatters less than the noise does
CORRUPT = 8.0  # a voxel that scatters this many times as much as those round it is not pooled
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


def _pool(summary: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Cube roots of the variances are averaged. They are nearly normal, and unlike logarithms they
    survive a residual of exactly zero. NaN where no voxel within reach has a sample to spare."""
    scatter, freedom, signal = summary
    resolved = scatter > 2 * LEAST_NOISE * signal
    logs = np.log(scatter, where=resolved, out=np.zeros_like(scatter))
    rough = np.exp(lattice.local_means(logs, freedom * resolved, POOLING_WIDTH))
    is_corrupt = scatter > CORRUPT * rough
    # The background would pull the estimate down at the edge of the brain.
    clearance = np.fmax(np.fmin(signal / (CLEAR_OF_FLOOR * rough), 1), 0.1)
    weights = np.where(is_corrupt, 0, freedom * clearance**4)
    roots = np.cbrt(scatter) ** 2 / _mean_cube_root(freedom)
    return np.where(is_corrupt, scatter, lattice.local_means(roots, weights, POOLING_WIDTH) ** 1.5)


def pooled_noise(summary: np.ndarray, lattice: Lattice | None) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's noise and roughly its degrees of freedom, from the rows of `summarise`.

    Without a lattice, each voxel stands alone.
    """
    scatter, freedom, _ = summary
    if not freedom.any():
        raise InputError(
            "The noise cannot be estimated: no voxel has a sample to spare once those that are "
            "missing or have zero weight are dropped. Check the image and any weights, or leave "
            "out --denoise and the maps of noise and errors."
        )
    noise = scatter.copy() if lattice is None else _pool(summary, lattice)
    if (unknown := ~(noise > 0)).any():
        noise[unknown] = np.median(noise[~unknown])
    return noise, np.maximum(freedom, 1) * (1 if lattice is None else POOLED_VOXELS)
