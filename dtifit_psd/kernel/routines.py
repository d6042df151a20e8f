"""The kernel's routines, on arrays. Shapes are checked here, because C trusts them."""

from ctypes import Structure, addressof, byref, c_double, c_int32, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.library import routine

MAX_COLUMNS = 27
STORED_TYPES = [np.dtype(kind) for kind in (np.int16, np.uint16, np.float32, np.float64)]
Regressed = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class Settings(Structure):
    _fields_ = _fields(c_double, "gamma sigma tol mu_target decrease") + _fields(
        c_int32, "max_iter short_step"
    )


class _Batch(Structure):
    _fields_ = (
        _fields(c_void_p, "operators targets")
        + _fields(c_int64, "operator_stride")
        + _fields(c_void_p, "x gap iterations outcome")
    )


class _StoredSamples(Structure):
    _fields_ = (
        _fields(c_void_p, "values")
        + _fields(c_int64, "stride type weighted")
        + _fields(c_double, "slope intercept negligible replacement_cap least_weight")
        + _fields(c_void_p, "peak altered")
    )


class _Regression(Structure):
    _fields_ = (
        _fields(c_int64, "samples columns constrained voxels reweightings")
        + _fields(c_void_p, "stored design response weights prior least_weight")
        + _fields(c_void_p, "coefficients operators coupling variance")
    )


def _doubles(array: np.ndarray, *shape: int) -> np.ndarray:
    if array.shape != shape:
        raise ValueError(f"the kernel needs shape {shape}, not {array.shape}")
    return np.require(array, np.float64, ["C", "A"])


def _addresses(*arrays: np.ndarray | None) -> list[c_void_p]:
    return [c_void_p(None if array is None else array.ctypes.data) for array in arrays]


def solve(
    operators: np.ndarray, targets: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return x, gap, iterations and outcome for operators (n or 1, 6, 6) and targets (n, 6)."""
    count, shared = len(targets), len(operators) == 1
    inputs = _doubles(operators, 1 if shared else count, 6, 6), _doubles(targets, count, 6)
    outputs = (
        np.empty((count, 6)),
        np.empty(count),
        np.empty(count, np.int32),
        np.empty(count, np.uint8),
    )
    batch = _Batch(*_addresses(*inputs), 0 if shared else 36, *_addresses(*outputs))
    routine("solve")(c_int64(count), byref(batch), byref(settings))
    return outputs


def _regress(
    design: np.ndarray,
    voxels: int,
    reweightings: int,
    stored: _StoredSamples | None = None,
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
    inputs: list[np.ndarray | None] = [_doubles(design, samples, columns)]
    inputs += [None if a is None else _doubles(a, samples, voxels) for a in arrays]
    inputs.append(None if least_weight is None else _doubles(least_weight, voxels))
    outputs = (
        np.empty((columns, voxels)),
        np.empty((voxels, constrained, constrained)),
        np.empty((voxels, columns - constrained, constrained)),
        np.empty((samples, voxels)) if with_variance else None,
    )
    sizes = samples, columns, constrained, voxels, reweightings
    addresses = stored and addressof(stored), *_addresses(*inputs, *outputs)
    if routine("weighted_fit")(byref(_Regression(*sizes, *addresses))):
        raise MemoryError
    return outputs


def weighted_fit(
    design: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray,
    prior: np.ndarray | None,
    reweightings: int,
    least_weight: np.ndarray,
    with_variance: bool,
    constrained_columns: int = 6,
) -> Regressed:
    """Return the fields of `model.least_squares.LinearFit`."""
    arrays = response, weights, prior
    voxels = response.shape[1]
    return _regress(
        design, voxels, reweightings, None, arrays, least_weight, with_variance, constrained_columns
    )


def fit_stored(
    design: np.ndarray,
    values: np.ndarray,
    reweightings: int,
    constrained_columns: int = 6,
    prior: np.ndarray | None = None,
    **rules: float,
) -> tuple[Regressed, np.ndarray, np.ndarray]:
    """`weighted_fit` from stored samples, with each voxel's peak and whether it was altered.

    `rules` are the fields of `stored_samples` in samples.h, from `weighted` to `least_weight`.
    A `prior`, (samples, voxels), must be positive.
    """
    if values.dtype not in STORED_TYPES:
        values = values.astype(np.float64, order="C")
    elif values.strides[1] != values.itemsize or not values.flags.aligned:
        values = values.copy(order="C")
    if len(values) != len(design):
        raise ValueError(f"the kernel needs {len(design)} samples a voxel, not {len(values)}")
    peak, altered = np.empty(values.shape[1]), np.empty(values.shape[1], bool)
    layout = values.ctypes.data, values.strides[0], STORED_TYPES.index(values.dtype)
    stored = _StoredSamples(*layout, peak=peak.ctypes.data, altered=altered.ctypes.data, **rules)
    arrays = None, None, prior
    fields = _regress(
        design, len(peak), reweightings, stored, arrays, constrained=constrained_columns
    )
    return fields, peak, altered


def eigensystem(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values (3, n), descending, and vectors (3, 3, n) of tensors (6, n)."""
    count = tensors.shape[1]
    arrays = _doubles(tensors, 6, count), np.empty((3, count)), np.empty((3, 3, count))
    routine("eigensystem")(c_int64(count), *_addresses(*arrays))
    return arrays[1], arrays[2]
