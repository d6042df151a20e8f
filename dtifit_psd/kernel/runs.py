"""The binding of c/runs.h."""

from ctypes import Structure, byref, c_int64, c_void_p

import numpy as np

from dtifit_psd.kernel.arguments import addresses, fields
from dtifit_psd.kernel.library import routine


class _RunList(Structure):
    _fields_ = fields(c_int64, "file volumes runs span_bytes row_bytes") + fields(
        c_void_p, "spans starts lengths buffer samples"
    )


def read_runs(descriptor: int, spans: np.ndarray, within: np.ndarray, samples: np.ndarray) -> bool:
    """Fill `samples` (volumes, voxels) from an open file, and say whether all could be read.

    Row n gets the items numbered `within`, counted from the byte offset `spans[n]`.
    """
    item = samples.itemsize
    if samples.shape != (len(spans), len(within)) or samples.strides[1] != item or within.min() < 0:
        raise ValueError("the kernel needs a contiguous row of samples for each span")
    firsts = np.flatnonzero(np.diff(within, prepend=-2) != 1)
    runs = within[firsts] * item, np.diff(firsts, append=len(within)) * item
    buffer = np.empty(within.max() + 1, samples.dtype)
    arrays = (*(np.ascontiguousarray(a, np.int64) for a in (spans, *runs)), buffer, samples)
    sizes = len(spans), len(firsts), buffer.nbytes, samples.strides[0]
    listed = _RunList(descriptor, *sizes, *addresses(*arrays))
    return routine("read_runs")(byref(listed)) == len(spans)
