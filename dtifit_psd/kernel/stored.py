"""Hand samples to the kernel in the type in which they were stored. See c/samples.h."""

from ctypes import Structure, c_double, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.arguments import fields

STORED_TYPES = [np.dtype(kind) for kind in (np.int16, np.uint16, np.float32, np.float64)]


class StoredSamples(Structure):
    _fields_ = (
        fields(c_void_p, "values")
        + fields(c_int64, "stride type weighted")
        + fields(c_double, "slope intercept negligible replacement_cap least_weight")
        + fields(c_void_p, "peak altered")
    )


def describe_stored(values: np.ndarray, **rules: float) -> tuple[np.ndarray, StoredSamples]:
    """`values` (samples, voxels) in a layout that C reads, and the structure that points to them.

    The caller keeps the returned array alive for as long as the structure is in use.
    """
    if values.dtype not in STORED_TYPES:
        values = values.astype(np.float64, order="C")
    elif values.strides[1] != values.itemsize or not values.flags.aligned:
        values = values.copy(order="C")
    layout = values.ctypes.data, values.strides[0], STORED_TYPES.index(values.dtype)
    return values, StoredSamples(*layout, **rules)
