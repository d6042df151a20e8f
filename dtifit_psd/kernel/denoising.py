"""The kernel's denoising sweeps. Each call binds one's arrays, and returns its two halves.

A half takes a block of voxels, and writes only to that block's entries.
"""

from collections.abc import Callable, Sequence
from ctypes import Structure, byref, c_double, c_int64, c_void_p
from functools import partial

import numpy as np

from dtifit_psd.kernel.arguments import addresses, fields
from dtifit_psd.kernel.library import routine

CHANNELS = 8  # a tensor's six components, padded to fill a vector
PRECISION_TYPES = {7: np.float64, 22: np.float32}  # by the numbers of parameters that it takes
Sweep = Callable[[slice], object]


class _Neighbourhood(Structure):
    _fields_ = (
        ("voxels", c_int64),
        ("parameters", c_int64),
        ("arrays", c_void_p * 9),
        ("rules", c_double * 10),
        ("strength", c_double),
    )


class _TgvField(Structure):
    _fields_ = (("arrays", c_void_p * 12), *fields(c_double, "strength floor relaxation"))


def _checked(arrays: Sequence[np.ndarray], layouts: Sequence[tuple]) -> tuple[c_void_p, ...]:
    """C writes to some of these arrays, so none can be converted."""
    for array, (kind, *shape) in zip(arrays, layouts, strict=True):
        if array.dtype != kind or array.shape != tuple(shape) or not array.flags.carray:
            raise ValueError(f"the kernel needs {np.dtype(kind)} of shape {shape}, in C order")
    return tuple(addresses(*arrays))


def _sweep(name: str, bound: Structure, arrays: Sequence[np.ndarray], block: slice) -> None:
    """`arrays` are those that `bound` points to, which this keeps alive."""
    if not 0 <= block.start <= block.stop <= len(arrays[0]):
        raise ValueError(f"the field has {len(arrays[0])} voxels, and no {block}")
    routine(name)(byref(bound), c_int64(block.start), c_int64(block.stop))


def prior_sweeps(
    arrays: Sequence[np.ndarray], rules: Sequence[float], strength: float
) -> list[Sweep]:
    """For a round of `denoise.local`: find the neighbours' means, then update the estimates."""
    voxels, count = len(arrays[0]), len(arrays[2])
    start = 0
    while start < count and arrays[2][start] > 0:
        start += arrays[2][start]
    if start != count or count not in PRECISION_TYPES:
        raise ValueError(f"the kernel takes no parameters in blocks of sizes {arrays[2]}")
    means = np.float64, count, voxels
    precisions = PRECISION_TYPES[count], count * (count + 1) // 2, voxels
    layouts = [(np.int32, voxels, 26), (np.float64, 26), (np.int32, count), means, precisions]
    layouts += [means, means, means, precisions]
    bound = _Neighbourhood(voxels, count, _checked(arrays, layouts), tuple(rules), strength)
    return [partial(_sweep, name, bound, arrays) for name in ("prior_centres", "prior_update")]


def tgv_sweeps(
    problem: Sequence[np.ndarray],
    state: Sequence[np.ndarray],
    strength: float,
    floor: float,
    relaxation: float,
) -> list[Sweep]:
    """For an iteration of `denoise.tgv`: the dual step, then the primal one without the cone."""
    voxels, single, arrays = len(problem[0]), np.float32, (*problem, *state)
    terms, tensors = (single, voxels, 9, 2), (single, voxels, CHANNELS)
    primal, dual = (single, voxels + 1, 4, CHANNELS), (single, voxels + 1, 9, CHANNELS)
    layouts: list[tuple] = [(np.int32, voxels, 2, 3), (single, 3), terms, terms]
    layouts.append((single, voxels, 4, 2))
    layouts += [tensors, (single, voxels, 6, CHANNELS), primal, primal, dual, tensors]
    layouts.append((np.bool, voxels))
    bound = _TgvField(_checked(arrays, layouts), strength, floor, relaxation)
    return [partial(_sweep, name, bound, arrays) for name in ("tgv_dual_step", "tgv_primal_step")]
