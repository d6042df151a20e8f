"""The solver's routine, on arrays."""

from ctypes import Structure, byref, c_double, c_int32, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.arguments import addresses, doubles, fields
from dtifit_psd.kernel.library import routine

MAX_ORDER = 16  # as in packed.h
ORDER_OF_SIZE = {m * (m + 1) // 2: m for m in range(1, MAX_ORDER + 1)}


class Settings(Structure):
    """`settings` in problems.h."""

    _fields_ = fields(c_double, "gamma sigma tol mu_target decrease") + fields(
        c_int32, "max_iter short_step restart_after"
    )


class _Batch(Structure):
    _fields_ = (
        fields(c_void_p, "operators targets")
        + fields(c_int64, "operator_stride")
        + fields(c_void_p, "x gap iterations outcome")
    )


def solve(
    operators: np.ndarray, targets: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return x, gap, iterations and outcome for operators (n or 1, k, k) and targets (n, k).

    k is m(m + 1)/2, for an m up to `MAX_ORDER`.
    """
    (count, size), shared = targets.shape, len(operators) == 1
    if size not in ORDER_OF_SIZE:
        raise ValueError(f"the kernel needs m(m + 1)/2 coordinates, m ≤ {MAX_ORDER}, not {size}")
    inputs = doubles(operators, 1 if shared else count, size, size), doubles(targets, count, size)
    outputs = (
        np.empty((count, size)),
        np.empty(count),
        np.empty(count, np.int32),
        np.empty(count, np.uint8),
    )
    batch = _Batch(*addresses(*inputs), 0 if shared else size**2, *addresses(*outputs))
    order = ORDER_OF_SIZE[size]
    if routine("solve")(order, c_int64(count), byref(batch), byref(settings)):
        raise MemoryError
    return outputs
