"""Tell from its samples whether a scan was denoised before it came here.

MP-PCA and its kin keep a few components of each neighbourhood, with all of the noise that lies in
them, and discard the rest. The fit is then nearly as uncertain as before, but the residuals, by
which the noise is measured, are gone. What is left of them is a mixture of those same components.

So within a small block, a denoised scan's residuals repeat the spatial patterns of its fitted
signal. Noise does not, even if it was interpolated, since every volume has its own. Motion and
misfit do, but in the strongest patterns, which are passed over.

Where artefacts kept many components, a second sign remains: some combinations of the volumes hold
next to nothing, whereas noise sets one floor under them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.robust.leave_one_out import column_basis
from dtifit_psd.gradients.directions import tensor_design
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.subsampling import median, quantiles

# Tuned on parts of seven real scans and three simulated ones: raw, interpolated and denoised.
SMALL_BLOCKS = (5, 5, 1), (4, 4, 2), (3, 3, 3)  # in voxels: for one slice, two, and more
LARGE_BLOCKS = (12, 12, 1), (10, 10, 2), (10, 10, 3)
LEAST_FLOOR = 0.3
PATTERNS = slice(2, 6)  # of the residuals, from the strongest
LEAST_INDEPENDENCE = 0.93
QUANTILE = 0.75  # of the blocks; artefacts spare some of them, and a denoiser none
# Chosen.
FEWEST_VOLUMES, MOST_VOLUMES = 11, 32
FEWEST_VOXELS, MOST_VOXELS = 1000, 24_000  # in the blocks
MOST_OTHER_SHELLS = 3
MOST_ABSENT = 0.1  # of a block's samples
LEAST_RESIDUAL = 1e-5  # of the signal; less is rounding, in a scan that never had noise
DARKEST = 0.05  # of a block's mean signal; it bounds the logarithm


def whole_blocks(
    numbers: np.ndarray, shape: tuple[int, ...], sizes: tuple[tuple[int, ...], ...]
) -> np.ndarray:
    """Positions among the voxels `numbers` of a 2D or 3D grid, as (blocks, *a block's size)."""
    places = np.array(np.unravel_index(numbers, (*shape, 1)[:3], order="F"))
    places -= places.min(axis=1, keepdims=True)
    extent = places.max(axis=1) + 1
    thinnest_last = np.argsort(-np.minimum(extent, 3), kind="stable")
    places, extent = places[thinnest_last], extent[thinnest_last]
    size = np.array(sizes[min(extent[2], 3) - 1])
    counts = -(-extent // size)
    grid = np.full(counts * size, -1, np.int32)
    grid[tuple(places)] = np.arange(len(numbers))
    blocks = grid.reshape(np.c_[counts, size].ravel()).transpose(0, 2, 4, 1, 3, 5)
    blocks = blocks.reshape(-1, *size)
    return blocks[(blocks >= 0).all(axis=(1, 2, 3))]


def _examined_volumes(table: GradientTable) -> np.ndarray:
    """Of the lowest shell that is large enough, or else the weighted volumes of least b."""
    for shell in table.weighted_shells:
        if len(shell) >= FEWEST_VOLUMES:
            return shell.volumes[:MOST_VOLUMES]
    weighted = np.flatnonzero(~table.reference)
    return weighted[np.argsort(table.bvals[weighted], kind="stable")][:MOST_VOLUMES]


def _mean_of_present(signal: np.ndarray) -> np.ndarray:
    counts = np.isfinite(signal).sum(axis=1, keepdims=True)
    return np.nansum(signal, axis=1, keepdims=True) / counts.clip(1)


def _basis(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis of each block's rows, less their means."""
    return np.linalg.qr((rows - rows.mean(axis=2, keepdims=True)).mT)[0].mT


def _patterns(rows: np.ndarray) -> np.ndarray:
    """As `_basis`, with the strongest first. Only the strong ones are accurate."""
    centred = rows - rows.mean(axis=2, keepdims=True)
    return np.linalg.eigh(centred.mT @ centred)[1].mT[:, ::-1]


def _split(signal: np.ndarray, table: GradientTable) -> tuple[np.ndarray, np.ndarray] | None:
    """The fitted signal and the residuals, each (blocks, components, voxels), or None."""
    rows = _examined_volumes(table)
    if len(rows) < FEWEST_VOLUMES:
        return None
    signal = signal.reshape(*signal.shape[:2], -1)
    signal = signal[np.isnan(signal[:, rows]).mean(axis=(1, 2)) <= MOST_ABSENT]
    shell = np.where(np.isnan(signal[:, rows]), _mean_of_present(signal[:, rows]), signal[:, rows])
    level = np.abs(shell).mean(axis=(1, 2), keepdims=True)
    b = table.bvals[rows]
    basis = column_basis(tensor_design(b / b.max(), table.bvecs[rows]), rtol=0.01)
    residuals = shell - np.exp(basis @ (basis.T @ np.log(np.maximum(shell, DARKEST * level))))
    residuals = np.linalg.svd(basis)[0][:, basis.shape[1] :].T @ residuals
    noisy = residuals.std(axis=2).mean(axis=1) > LEAST_RESIDUAL * level.ravel()
    if np.count_nonzero(noisy) * signal.shape[2] < FEWEST_VOXELS:
        return None

    others = [s.volumes for s in table.shells if not np.isin(s.volumes, rows).any()]
    means = [_mean_of_present(signal[:, volumes]) for volumes in others[:MOST_OTHER_SHELLS]]
    return np.concatenate([basis.T @ shell, *means], axis=1)[noisy], residuals[noisy]


@np.errstate(all="ignore")
def floor(signal: np.ndarray, table: GradientTable) -> float | None:
    """The residuals' weakest quarter of variances over their third quarter, against chance.

    Chance is the same with each component moved within its block, which keeps any interpolation.
    `signal` and the result are as for `independence`.
    """
    if (parts := _split(signal, table)) is None:
        return None
    blocks, count = parts[1].shape[:2]
    residuals = parts[1].reshape(blocks, count, *signal.shape[2:])
    fine = np.diff(np.diff(residuals, axis=2), axis=3).reshape(blocks, count, -1)

    def unit(rows: np.ndarray, axis: int) -> np.ndarray:
        return np.nan_to_num(rows / np.linalg.norm(rows, axis=axis, keepdims=True))

    def flatness(rows: np.ndarray) -> np.ndarray:
        variances, quarter = np.linalg.eigvalsh(rows @ rows.mT), max(count // 4, 1)
        return variances[:, :quarter].mean(1) / variances[:, 2 * quarter : 3 * quarter + 1].mean(1)

    fine = unit(fine, 1)  # so that no voxel outweighs the rest
    moved = np.stack([np.roll(fine[:, n], n, axis=1) for n in range(count)], axis=1)
    return median(flatness(fine) / flatness(unit(moved, 2)))


@np.errstate(all="ignore")
def independence(signal: np.ndarray, table: GradientTable) -> float | None:
    """How much of the residuals' patterns the fitted signal's leave unexplained, against chance.

    It is about 1 for noise, and None if the scan cannot tell. `signal` is (blocks, volumes, *size),
    with NaN for an absent sample. Chance is what another block's fitted signal leaves.
    """
    if (parts := _split(signal, table)) is None:
        return None
    fitted, left = _basis(parts[0]), _patterns(parts[1])[:, PATTERNS]

    def unexplained(by: np.ndarray) -> np.ndarray:
        return 1 - np.square(left @ by.mT).sum(axis=2).mean(axis=1)

    ratios = unexplained(fitted) / unexplained(np.roll(fitted, 1, axis=0))
    return float(quantiles(ratios, QUANTILE))


class Sign(NamedTuple):
    """A scan was denoised if the `statistic` of its `blocks` is below `least`."""

    statistic: Callable[[np.ndarray, GradientTable], float | None]
    blocks: tuple[tuple[int, ...], ...]
    least: float
    margin: float  # above that, at which a first look at `FIRST_VOXELS` clears the scan


# Tuned on the public scans, raw and denoised, where a first look is off by up to 0.03 and 0.06.
FIRST_VOXELS = 4000
SIGNS = (
    Sign(independence, SMALL_BLOCKS, LEAST_INDEPENDENCE, 0.06),
    Sign(floor, LARGE_BLOCKS, LEAST_FLOOR, 0.2),
)
