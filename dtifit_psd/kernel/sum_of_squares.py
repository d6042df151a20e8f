"""Projection onto sums of squares. Shapes are checked here, because C trusts them."""

from ctypes import Structure, byref, c_double, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.arguments import addresses, doubles, fields
from dtifit_psd.kernel.library import routine

UNKNOWNS = 21
COEFFICIENTS = (15, 36, 51)  # of one cone, three or four


class _Batch(Structure):
    _fields_ = (
        fields(c_int64, "count coefficients max_iter to_forms_step")
        + fields(c_double, "absolute relative")
        + fields(c_void_p, "which operators to_forms forms move moments squares iterations")
    )


def project(
    operators: np.ndarray,
    which: np.ndarray,
    to_forms: np.ndarray,
    forms: np.ndarray,
    absolute: float,
    relative: float,
    max_iter: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the fields of its twin's `Projection`."""
    count, coefficients = len(which), to_forms.shape[-2]
    each = (count,) if to_forms.ndim == 3 else ()
    if coefficients not in COEFFICIENTS:
        raise ValueError(f"the kernel takes {COEFFICIENTS} coefficients, not {coefficients}")
    if ((which < 0) | (which >= len(operators))).any():
        raise ValueError(f"the kernel has only {len(operators)} operators to choose from")
    inputs = (
        np.ascontiguousarray(which, np.int64),
        doubles(operators, len(operators), UNKNOWNS, UNKNOWNS),
        doubles(to_forms, *each, coefficients, UNKNOWNS),
        doubles(forms, count, coefficients),
    )
    outputs = (
        np.empty((count, UNKNOWNS)),
        np.empty((count, coefficients)),
        np.empty((count, coefficients)),
        np.empty(count, np.int32),
    )
    pointers = addresses(*inputs, *outputs)
    step = coefficients * UNKNOWNS if each else 0
    batch = _Batch(count, coefficients, max_iter, step, absolute, relative, *pointers)
    if routine("project_forms")(byref(batch)):
        raise MemoryError
    return outputs
