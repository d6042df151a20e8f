"""The binding of c/warp.h. Shapes are checked here, because C trusts them."""

from ctypes import Structure, byref, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.arguments import addresses, doubles, fields
from dtifit_psd.kernel.library import routine

SPLINE_MARGIN = 2
WIDEST_STRIP = 16  # voxels; the kernel reads up to so many beyond the spline, and discards them


class _PointSampling(Structure):
    _fields_ = fields(c_int64, "nx ny nz count") + fields(c_void_p, "volume at samples")


class _Warping(Structure):
    _fields_ = fields(c_int64, "nx ny nz") + fields(
        c_void_p, "forms direction field field_slope volume spline pivots"
    )


def _require_singles(array: np.ndarray, *shape: int) -> None:
    if array.shape != shape or array.dtype != np.float32 or not array.flags.c_contiguous:
        raise ValueError(f"the kernel needs float32 of shape {shape} in C order")


def sample_with_slopes(volume: np.ndarray, at: np.ndarray, samples: np.ndarray) -> None:
    """Fill `samples` (4, points) from `volume` (z, y, x), at the coordinates `at` (3, points)."""
    nz, ny, nx = volume.shape
    for array, shape in (
        (volume, volume.shape),
        (at, (3, at.shape[1])),
        (samples, (4, at.shape[1])),
    ):
        _require_singles(array, *shape)
    pointers = addresses(volume, at, samples)
    routine("sample_with_slopes")(byref(_PointSampling(nx, ny, nz, at.shape[1], *pointers)))


def warp_volume(
    volume: np.ndarray, forms: np.ndarray, direction: np.ndarray, field: np.ndarray | None
) -> None:
    """Resample `volume` (z, y, x) in place. `field` is (2, z, y, x): its values and its slopes."""
    nz, ny, nx = volume.shape
    _require_singles(volume, nz, ny, nx)
    if field is not None:
        _require_singles(field, 2, nz, ny, nx)
    spline = np.empty(np.add(volume.shape, 2 * SPLINE_MARGIN).prod() + WIDEST_STRIP, np.float32)
    pivots = np.empty(max(volume.shape), np.float32)
    geometry = (
        doubles(forms, 4, 4, 4),
        doubles(direction, 4),
        *((None, None) if field is None else field),
    )
    pointers = addresses(*geometry, volume, spline, pivots)
    routine("warp_volume")(byref(_Warping(nx, ny, nz, *pointers)))
