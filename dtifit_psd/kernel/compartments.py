"""The binding of c/compartments.h. Shapes are checked here, because C trusts them."""

from ctypes import Structure, byref, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.arguments import addresses, doubles, fields
from dtifit_psd.kernel.library import routine


class _Step(Structure):
    _fields_ = (
        fields(c_int64, "volumes voxels count fluid_stride")
        + fields(c_void_p, "chosen columns fluid signal weights at anchor stiffness")
        + fields(c_void_p, "misfit coefficients operators coupling")
    )


def linearise_compartments(
    columns: np.ndarray,
    fluid: np.ndarray,
    signal: np.ndarray,
    weights: np.ndarray | None,
    chosen: np.ndarray,
    *unknowns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`unknowns` are the C structure's `at`, `anchor` and `stiffness`; returns its four outputs."""
    (volumes, voxels), count, is_shared = signal.shape, len(chosen), fluid.shape[1] == 1
    if count and not 0 <= chosen.min() <= chosen.max() < voxels:
        raise ValueError(f"the kernel needs voxels from 0 to {voxels - 1}")
    at, anchor, stiffness = (doubles(each, 8, count) for each in unknowns)
    inputs = (
        np.ascontiguousarray(chosen, np.int64),
        doubles(columns, volumes, 6),
        doubles(fluid, volumes, 1 if is_shared else voxels),
        doubles(signal, volumes, voxels),
        None if weights is None else doubles(weights, volumes, voxels),
    )
    outputs = (
        np.empty(count),
        np.empty((8, count)),
        np.empty((count, 6, 6)),
        np.empty((count, 2, 6)),
    )
    pointers = addresses(*inputs, at, anchor, stiffness, *outputs)
    step = _Step(volumes, voxels, count, 0 if is_shared else 1, *pointers)
    routine("linearise_compartments")(byref(step))
    return outputs
