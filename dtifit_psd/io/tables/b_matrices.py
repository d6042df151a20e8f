"""b-values and directions from b-matrices, whose order is told by the numbers themselves.

The b-matrix of one pair of gradient pulses is b g gᵀ. Only the right order makes it of that form.
"""

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.notes import name_volumes

ORDERS = (
    "xx xy xz yy yz zz",  # TORTOISE, ExploreDTI, Siemens, NRRD
    "xx yy zz xy xz yz",  # AFNI
    "xx xy yy xz yz zz",
    "xx yy zz xy yz xz",
    "xx yy zz yz xz xy",
    "xx xy xz yx yy yz zx zy zz",  # Bruker
)
# The part of a b-matrix that may lie off its direction. Imaging gradients add a little.
MOST_OFF_AXIS = 0.05  # of the largest b; chosen


def _matrices(rows: np.ndarray, order: str, doubled: bool) -> np.ndarray:
    matrices = np.zeros((len(rows), 3, 3))
    for column, name in zip(rows.T, order.split(), strict=True):
        i, j = ("xyz".index(axis) for axis in name)
        matrices[:, i, j] = column / (2 if doubled and i != j else 1)
        if name[::-1] not in order:
            matrices[:, j, i] = matrices[:, i, j]
    return matrices


def _split(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each matrix's trace, its main direction, and the size of what b g gᵀ leaves of it."""
    values, vectors = np.linalg.eigh(matrices)
    direction = vectors[:, :, -1]
    along = values[:, -1, None, None].clip(0) * direction[:, :, None] * direction[:, None, :]
    return values.sum(axis=1), direction, np.linalg.norm(matrices - along, axis=(1, 2))


def decompose(rows: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """From (N, 6) or (N, 9): b (N,), unit or zero directions (N, 3), and the order in words."""
    if (bad := ~(np.abs(rows) < 1e100).all(axis=1)).any():
        raise InputError(
            f"{name}: the b-matrix of {name_volumes(np.flatnonzero(bad))} is NaN or infinite. "
            "Correct it."
        )
    readings = {
        order + (", with off-diagonals doubled" if doubled else ""): _split(
            _matrices(rows, order, doubled)
        )
        for order in ORDERS
        for doubled in (False, True)
        if len(order.split()) == rows.shape[1]
    }
    order = min(readings, key=lambda order: readings[order][2].sum())
    bvals, directions, off_axis = readings[order]
    if (bad := off_axis > MOST_OFF_AXIS * bvals.max()).any():
        raise InputError(
            f"{name}: its {rows.shape[1]} columns suggest a b-matrix, but in no known order does "
            f"that of {name_volumes(np.flatnonzero(bad))} have one direction. Planar, spherical "
            "and trace encodings cannot be fitted: give b-values and directions without them."
        )
    return bvals, np.where(bvals[:, None] > 0, directions, 0), order
