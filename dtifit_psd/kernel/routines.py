"""The kernel's routines, on arrays. Shapes are checked here, because C trusts them."""

from ctypes import Structure, addressof, byref, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.arguments import addresses, doubles, fields
from dtifit_psd.kernel.library import routine
from dtifit_psd.kernel.solver import Settings as Settings
from dtifit_psd.kernel.solver import solve as solve
from dtifit_psd.kernel.stored import STORED_TYPES as STORED_TYPES
from dtifit_psd.kernel.stored import StoredSamples, describe_stored

MAX_COLUMNS = 27
Regressed = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]


class _Regression(Structure):
    _fields_ = (
        fields(c_int64, "samples columns constrained voxels reweightings")
        + fields(c_void_p, "stored design response weights sample_weights least_weight")
        + fields(c_void_p, "coefficients operators coupling variance")
    )


def _regress(
    design: np.ndarray,
    voxels: int,
    reweightings: int,
    stored: StoredSamples | None = None,
    arrays: tuple[np.ndarray | None, ...] = (None, None, None),
    least_weight: np.ndarray | None = None,
    with_variance: bool = False,
    constrained: int = 6,
) -> Regressed:
    samples, columns = design.shape
    if not 6 <= constrained <= columns <= MAX_COLUMNS:
        raise ValueError(
            f"the kernel takes 6 to {MAX_COLUMNS} columns, not {columns} with {constrained} "
            "constrained"
        )
    inputs: list[np.ndarray | None] = [doubles(design, samples, columns)]
    inputs += [None if a is None else doubles(a, samples, voxels) for a in arrays]
    inputs.append(None if least_weight is None else doubles(least_weight, voxels))
    outputs = (
        np.empty((columns, voxels)),
        np.empty((voxels, constrained, constrained)),
        np.empty((voxels, columns - constrained, constrained)),
        np.empty((samples, voxels)) if with_variance else None,
    )
    sizes = samples, columns, constrained, voxels, reweightings
    pointers = stored and addressof(stored), *addresses(*inputs, *outputs)
    if routine("weighted_fit")(byref(_Regression(*sizes, *pointers))):
        raise MemoryError
    return outputs


def weighted_fit(
    design: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray,
    sample_weights: np.ndarray | None,
    reweightings: int,
    least_weight: np.ndarray,
    with_variance: bool,
    constrained_columns: int = 6,
) -> Regressed:
    """Return the fields of `fitting.least_squares.LinearFit`."""
    arrays = response, weights, sample_weights
    voxels = response.shape[1]
    return _regress(
        design, voxels, reweightings, None, arrays, least_weight, with_variance, constrained_columns
    )


def fit_stored(
    design: np.ndarray,
    values: np.ndarray,
    reweightings: int,
    constrained_columns: int = 6,
    sample_weights: np.ndarray | None = None,
    **rules: float,
) -> tuple[Regressed, np.ndarray, np.ndarray]:
    """`weighted_fit` from stored samples, with each voxel's peak and whether it was altered.

    `rules` are the fields of `stored_samples` in samples.h, from `weighted` to `least_weight`.
    `sample_weights`, (samples, voxels), must be positive.
    """
    if len(values) != len(design):
        raise ValueError(f"the kernel needs {len(design)} samples a voxel, not {len(values)}")
    peak, altered = np.empty(values.shape[1]), np.empty(values.shape[1], bool)
    values, stored = describe_stored(
        values, peak=peak.ctypes.data, altered=altered.ctypes.data, **rules
    )
    arrays = None, None, sample_weights
    regressed = _regress(
        design, len(peak), reweightings, stored, arrays, constrained=constrained_columns
    )
    return regressed, peak, altered


def eigensystem(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values (3, n), descending, and vectors (3, 3, n) of tensors (6, n)."""
    count = tensors.shape[1]
    arrays = doubles(tensors, 6, count), np.empty((3, count)), np.empty((3, 3, count))
    routine("eigensystem")(c_int64(count), *addresses(*arrays))
    return arrays[1], arrays[2]


def is_definite(tensors: np.ndarray, shifts: np.ndarray | None) -> np.ndarray:
    """Whether tensors (6, n), less `shifts` (n,) times the identity, are positive definite."""
    count = tensors.shape[1]
    shifts = None if shifts is None else doubles(shifts, count)
    arrays = doubles(tensors, 6, count), shifts, np.empty(count, bool)
    routine("is_definite")(c_int64(count), *addresses(*arrays))
    return arrays[2]
