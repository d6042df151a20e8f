"""The binding of c/fill.h."""

from ctypes import Structure, addressof, byref, c_double, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.arguments import addresses, fields
from dtifit_psd.kernel.library import routine
from dtifit_psd.kernel.stored import describe_stored

TRIAL_COLUMNS = 8
RULES = (
    "impossible unlikely least_spare assumed_noise rayleigh least_noise noise_steps falling "
    "guess_weight"
)


class _FillSearch(Structure):
    _fields_ = (
        fields(c_void_p, "stored")
        + fields(c_int64, "samples voxels parameters")
        + fields(c_void_p, "design reference")
        + fields(c_double, RULES)
        + fields(c_void_p, "lowest peak zeros z_score is_fill")
    )


def find_fill(
    design: np.ndarray,
    reference: np.ndarray,
    values: np.ndarray,
    scaling: dict[str, float],
    rules: dict[str, float],
) -> tuple[np.ndarray, ...]:
    """The fields of `fitting.fill.Zeros`. `scaling` has slope, intercept and negligible."""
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
        *addresses(padded, reference),
        *(rules[name] for name in RULES.split()),
        *addresses(*outputs),
    )
    if routine("find_fill")(byref(search)):
        raise MemoryError
    return outputs
