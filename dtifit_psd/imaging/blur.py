"""The Gaussian blur."""

import numpy as np

BLOCK = 64  # voxels along an axis that one matrix product gives; chosen


def _blur_lines(lines: np.ndarray, width: float, reach: float) -> np.ndarray:
    """Along the middle axis of three. Only the band of the kernel's matrix is multiplied."""
    length, blurred = lines.shape[1], np.empty_like(lines)
    radius, size = min(int(reach * width), length), min(BLOCK, length)
    apart = np.arange(size)[:, None] - np.arange(-radius, size + radius)
    band = np.exp(-0.5 * (apart / width) ** 2) * (np.abs(apart) <= radius)
    for start in range(0, length, size):
        stop = min(start + size, length)
        low, high = max(start - radius, 0), min(stop + radius, length)
        kernel = band[: stop - start, low - start + radius : high - start + radius]
        kernel = (kernel / kernel.sum(axis=1, keepdims=True)).astype(lines.dtype)
        if lines.shape[2] == 1:  # one product, rather than one for each line
            np.matmul(lines[:, low:high, 0], kernel.T, out=blurred[:, start:stop, 0])
        else:
            np.matmul(kernel, lines[:, low:high], out=blurred[:, start:stop])
    return blurred


def gaussian_blur(volumes: np.ndarray, widths: np.ndarray, reach: float = 4.0) -> np.ndarray:
    """Weighted means of (..., z, y, x), with standard deviations in voxels along x, y and z.

    The kernel ends at `reach` deviations. What lies outside the image or is not finite has no
    weight, and a mean of nothing is NaN. Single precision stays single.
    """
    blurred, stride = np.ascontiguousarray(volumes, np.result_type(volumes, np.float32)), 1
    if not (finite := np.isfinite(blurred)).all():
        sums, weights = gaussian_blur(
            np.array([np.where(finite, blurred, 0), finite]), widths, reach
        )
        return np.divide(sums, weights, out=np.full_like(sums, np.nan), where=weights > 0)
    for length, width in zip(volumes.shape[::-1], widths, strict=False):
        if reach * width >= 1:
            blurred = _blur_lines(blurred.reshape(-1, length, stride), width, reach)
        stride *= length
    return blurred.copy() if blurred is volumes else blurred.reshape(volumes.shape)


def bridged(volume: np.ndarray) -> np.ndarray:
    """With each sample that is not finite replaced by the mean of those near it, or else by 0."""
    if (present := np.isfinite(volume)).all():
        return volume
    return np.where(present, volume, np.nan_to_num(gaussian_blur(volume, np.ones(3))))
