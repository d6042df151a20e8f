"""The binding of c/fill.h."""

from ctypes import Structure, addressof, byref, c_double, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.library import routine
from dtifit_psd.kernel.stored import describe_stored

TRIAL_COLUMNS = 8
RULES = (
    "impossible unlikely least_spare assumed_noise rayleigh least_noise noise_steps falling "
    "guess_weight"
)


class _FillSearch(Structure):
    _fields_ = (
        ("stored", c_void_p),
        *((name, c_int64) for name in ("samples", "voxels", "parameters")),
        *((name, c_void_p) for name in ("design", "reference")),
        *((name, c_double) for name in RULES.split()),
        *((name, c_void_p) for name in ("lowest", "peak", "zeros", "evidence", "is_fill")),
    )


def find_fill(
    design: np.ndarray,
    reference: np.ndarray,
    values: np.ndarray,
    scaling: dict[str, float],
    rules: dict[str, float],
) -> tuple[np.ndarray, ...]:
    """The fields of `model.fill.Zeros`. `scaling` has slope, intercept and negligible."""
    samples, parameters = design.shape
    if len(values) != samples or len(reference) != samples:
        raise ValueError(f"the kernel needs {samples} samples a voxel, not {len(values)}")
    padded = np.zeros((samples, TRIAL_COLUMNS))
    padded[:, :parameters] = design
    reference = np.ascontiguousarray(reference, np.uint8)
    values, stored = describe_stored(values, **scaling)
    outputs = (*np.zeros((4, values.shape[1])), np.zeros(values.shape, bool))
    search = _FillSearch(
        addressof(stored),
        *values.shape,
        parameters,
        padded.ctypes.data,
        reference.ctypes.data,
        *(rules[name] for name in RULES.split()),
        *(array.ctypes.data for array in outputs),
    )
    if routine("find_fill")(byref(search)):
        raise MemoryError
    return outputs
