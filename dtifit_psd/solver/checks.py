"""Turn a caller's arrays into finite float64 ones, or say what is wrong with them."""

from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from dtifit_psd.errors import InputError

# These are chosen.
MAX_ORDER = 50  # the Newton matrix has m⁴/4 entries, and factoring it costs m⁶/12
FEW_VALUES = 2000  # in an array this small, NumPy's cost for each call is all that counts
ASYMMETRY_LIMIT = 1e-6  # relative; it lets float32 rounding through


def real_array(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as an array of their own real type. Raises InputError, naming `name`."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is ragged. Give a rectangular array of numbers.") from error
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} holds {array.dtype} values. Give real numbers.")
    return array


def require_finite(name: str, array: np.ndarray) -> None:
    """Raise InputError, naming `name` and the first index at fault."""
    # The extremes reveal NaN and infinity without a temporary of the array's size.
    values = array if array.size <= FEW_VALUES else np.array([array.min(), array.max()])
    if np.count_nonzero(np.isfinite(values)) < values.size:
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"{name} is {array[where]} at index {where}. Every value must be finite.")


def square_matrices(name: str, values: ArrayLike) -> np.ndarray:
    """As `real_array`, for a shape (..., m, m) that the solver can take."""
    array = real_array(name, values)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or not array.shape[-1]:
        raise InputError(f"{name} has shape {array.shape}. It must be (..., m, m).")
    if array.shape[-1] > MAX_ORDER:
        raise InputError(
            f"{name} has m = {array.shape[-1]}, and the largest m is {MAX_ORDER}. "
            "Use a first-order solver, such as SCS, for larger matrices."
        )
    return array


def _is_exactly_symmetric(matrices: np.ndarray) -> bool:
    order = matrices.shape[-1]
    if matrices.size <= FEW_VALUES:
        return matrices.tobytes() == matrices.mT.tobytes()
    if order > 5:
        return bool((matrices == matrices.mT).all())
    # NumPy is slow over short rows, so compare a pair of entries at a time, along the batch.
    pairs = combinations(range(order), 2)
    return all(np.array_equal(matrices[..., i, j], matrices[..., j, i]) for i, j in pairs)


def require_symmetric(name: str, matrices: np.ndarray) -> None:
    """Raise InputError unless `matrices` (..., m, m) are symmetric but for rounding."""
    if _is_exactly_symmetric(matrices):
        return
    asymmetry = np.abs(matrices - matrices.mT).max(axis=(-2, -1))
    if (asymmetry > ASYMMETRY_LIMIT * np.abs(matrices).max(axis=(-2, -1))).any():
        raise InputError(
            f"{name} is not symmetric: it differs from its transpose by {asymmetry.max():.3g}. "
            "Pass its symmetric part if that is what you mean."
        )


def symmetric_matrices(name: str, values: ArrayLike) -> np.ndarray:
    """As `square_matrices`, as float64, and also finite and symmetric but for rounding."""
    matrices = square_matrices(name, values).astype(np.float64, copy=False)
    require_finite(name, matrices)
    require_symmetric(name, matrices)
    return matrices
