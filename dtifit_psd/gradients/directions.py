"""Directions, and what each shows of a tensor."""

import numpy as np

from dtifit_psd.solver import symmetric as sym

NO_DIRECTION = 1e-4  # a shorter vector is a zero; chosen well above a table's rounding


def unit_directions(bvecs: np.ndarray) -> np.ndarray:
    """Finite vectors (N, 3) scaled to unit length, or to zero where they have no direction."""
    length = np.linalg.norm(bvecs, axis=1, keepdims=True)
    return bvecs * np.where(length > NO_DIRECTION, 1 / np.maximum(length, NO_DIRECTION), 0)


def outer_products(directions: np.ndarray) -> np.ndarray:
    """Coordinates (N, 6) of ggᵀ for directions (N, 3)."""
    return sym.pack(directions[:, :, None] * directions[:, None, :])


def tensor_design(bvals: np.ndarray, bvecs: np.ndarray) -> np.ndarray:
    """The matrix (N, 7) of ln S = ln S0 − b·gᵀDg, for ln S0 and then D's six coordinates."""
    return np.column_stack([np.ones(len(bvals)), -bvals[:, None] * outer_products(bvecs)])
