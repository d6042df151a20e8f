"""The measurement frame of dcm2niix's NRRD, which breaks the format's rules in two ways.

With R the voxel axes' directions and S the voxel sizes on a diagonal, it writes F = S⁻¹RS for R,
which is skewed unless the voxels are cubes. And its gradients are FSL's bvecs, whose x is reversed
where R is right-handed. Only F is used to undo this, as the voxels may since have been reordered.
"""

import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np

COMMENT = re.compile(r"#\s*dcm2niix\b.*NRRD export")
ROUNDING = 1e-4  # chosen well above that of the six digits which it writes


def _unskewed(frame: np.ndarray) -> np.ndarray:
    """R. As F⁻ᵀ = SRS⁻¹, S cancels in the product of that and F, entry by entry."""
    cofactors = np.cross(frame[[1, 2, 0]], frame[[2, 0, 1]])
    return np.sign(frame) * np.sqrt(np.abs(frame * cofactors / np.linalg.det(frame)))


def is_writer(comments: Sequence[str], frame: np.ndarray, affine: np.ndarray) -> bool:
    """By its comment; or, as Teem drops comments, by a frame that is skewed in its way."""
    if any(map(COMMENT.match, comments)):
        return True
    axes, sizes = _unskewed(frame), np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(frame, axes, atol=10 * ROUNDING) and any(
        np.allclose(frame, axes * order / order[:, None], atol=ROUNDING)
        for order in np.array([*permutations(sizes)])
    )


def true_frame(frame: np.ndarray) -> np.ndarray:
    """From its gradients to RAS."""
    return _unskewed(frame) * (-1 if np.linalg.det(frame) > 0 else 1, 1, 1)
