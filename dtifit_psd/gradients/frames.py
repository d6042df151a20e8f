"""The three frames in which directions and tensors are given: bvec, voxel and world (RAS)."""

import numpy as np


def _nearest_orthogonal(affine: np.ndarray) -> np.ndarray:
    """From voxel axes to world axes, without the shear that would change eigenvalues."""
    linear = affine[:3, :3]
    left, _, right = np.linalg.svd(linear / np.linalg.norm(linear, axis=0))
    return left @ right


def from_bvec_frame(frame: str, affine: np.ndarray) -> np.ndarray:
    """The orthogonal matrix that takes a vector in FSL's bvec frame to `frame`.

    The bvec frame is the voxel axes, with x reversed if the affine's determinant is positive.
    """
    to_voxel = np.diag([-1.0 if np.linalg.det(affine[:3, :3]) > 0 else 1.0, 1, 1])
    to_world = _nearest_orthogonal(affine) @ to_voxel
    return {"bvec": np.eye(3), "voxel": to_voxel, "world": to_world}[frame]


def nearest_world_axes(affine: np.ndarray) -> list[tuple[int, int]]:
    """For each voxel axis, the world axis that it runs along most nearly, and its sense, ±1."""
    rotation = _nearest_orthogonal(affine)
    alignment, nearest = np.abs(rotation), {}
    for voxel_axis in np.argsort(-alignment.max(axis=0), kind="stable"):
        world_axis = int(alignment[:, voxel_axis].argmax())
        nearest[voxel_axis] = world_axis, 1 if rotation[world_axis, voxel_axis] > 0 else -1
        alignment[world_axis] = -1  # taken
    return [nearest[voxel_axis] for voxel_axis in range(3)]
