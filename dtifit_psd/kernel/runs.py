"""The binding of c/runs.h."""

from ctypes import Structure, byref, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.arguments import addresses, fields
from dtifit_psd.kernel.library import routine

LONGEST_GAP = 1 << 14  # bytes outside the mask that are cheaper to read than to skip


class _MaskedRead(Structure):
    _fields_ = fields(c_int64, "file volumes voxels item_bytes row_bytes longest_gap") + fields(
        c_void_p, "offsets numbers samples"
    )


def read_runs(descriptor: int, spans: np.ndarray, within: np.ndarray, samples: np.ndarray) -> bool:
    """Fill `samples` (volumes, voxels) from an open file, and say whether all could be read.

    Row n gets the items numbered `within`, counted from the byte offset `spans[n]`.
    """
    item = samples.itemsize
    if samples.shape != (len(spans), len(within)) or samples.strides[1] != item or within.min() < 0:
        raise ValueError("the kernel needs a contiguous row of samples for each span")
    arrays = np.ascontiguousarray(spans, np.int64), np.ascontiguousarray(within, np.int64), samples
    sizes = *samples.shape, item, samples.strides[0], LONGEST_GAP
    return bool(routine("read_runs")(byref(_MaskedRead(descriptor, *sizes, *addresses(*arrays)))))
