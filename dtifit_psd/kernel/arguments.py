"""Turn arrays into the kernel's arguments. Shapes are checked here, because C trusts them."""

from ctypes import addressof, c_char, c_void_p

import numpy as np


def fields(kind: type, names: str) -> list[tuple[str, type]]:
    """Fields of one type for a ctypes structure, from names with spaces between them."""
    return [(name, kind) for name in names.split()]


def doubles(array: np.ndarray, *shape: int) -> np.ndarray:
    """The array as aligned float64 in C order, copied only if need be. It must have `shape`."""
    if array.shape != shape:
        raise ValueError(f"the kernel needs shape {shape}, not {array.shape}")
    array = np.asarray(array, np.float64, order="C")
    return array if array.flags.aligned else array.copy()


def _address(array: np.ndarray) -> int:
    try:  # three times as fast, which matters in a call with one small problem
        return addressof(c_char.from_buffer(array.data))
    except (TypeError, ValueError):  # read-only, strided or empty
        return array.ctypes.data


def addresses(*arrays: np.ndarray | None) -> list[c_void_p]:
    """Pointers, NULL for None. The caller keeps the arrays alive until C has returned."""
    return [c_void_p(None if array is None else _address(array)) for array in arrays]
