"""The robust fit's routine, on arrays. Shapes are checked here, because C trusts them."""

from ctypes import Structure, addressof, byref, c_double, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.arguments import addresses, doubles, fields
from dtifit_psd.kernel.library import routine
from dtifit_psd.kernel.routines import MAX_COLUMNS
from dtifit_psd.kernel.stored import describe_stored


class _Judging(Structure):
    _fields_ = (
        fields(c_int64, "samples columns voxels slice_count refinements")
        + fields(c_void_p, "stored design user_weights dropout spike slices model_error start_caps")
        + fields(c_void_p, "weights probability variance freedom lost")
        + fields(c_double, "noise_variance noise_freedom")
        + fields(c_double, "least_signal most_signal least_noise least_weight least_freedom ridge")
        + fields(c_double, "search_width dropout_margin spike_margin relative_margin")
        + fields(c_double, "density_gain least_range")
    )


def judge(
    design: np.ndarray,
    values: np.ndarray,
    slope: float,
    intercept: float,
    user_weights: np.ndarray | None,
    dropout: np.ndarray,
    spike: np.ndarray,
    slices: np.ndarray,
    noise_variance: float,
    noise_freedom: float,
    model_error: np.ndarray,
    start_caps: np.ndarray,
    refinements: int,
    tuning: dict[str, float],
) -> tuple[np.ndarray, ...]:
    """The fields of `fitting.robust.mixture.Judgement`. `tuning` holds those of its `Tuning`."""
    (samples, columns), voxels, slice_count = design.shape, len(slices), dropout.shape[1]
    if not 6 <= columns <= MAX_COLUMNS:
        raise ValueError(f"the kernel takes 6 to {MAX_COLUMNS} columns, not {columns}")
    if ((slices < 0) | (slices >= slice_count)).any():
        raise ValueError(f"the kernel has rates for only {slice_count} slices")
    if values.shape != (samples, voxels):
        raise ValueError(f"the kernel needs shape {samples, voxels}, not {values.shape}")
    values, stored = describe_stored(values, slope=slope, intercept=intercept)
    inputs = (
        doubles(design, samples, columns),
        None if user_weights is None else doubles(user_weights, samples, voxels),
        doubles(dropout, samples, slice_count),
        doubles(spike, samples, slice_count),
        np.ascontiguousarray(slices, np.int64),
        doubles(model_error, samples),
        doubles(start_caps, samples),
    )
    outputs: tuple[np.ndarray, ...] = (
        np.empty((samples, voxels)),
        np.empty((samples, voxels), np.float32),
        *np.empty((3, voxels)),
    )
    sizes = samples, columns, voxels, slice_count, refinements
    pointers = addressof(stored), *addresses(*inputs, *outputs)
    judging = _Judging(*sizes, *pointers, noise_variance, noise_freedom, **tuning)
    if routine("judge")(byref(judging)):
        raise MemoryError
    return outputs
