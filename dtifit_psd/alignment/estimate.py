"""Each volume's shift and rotation, and whether they are large enough to matter."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.alignment.coarse import CoarseSeries
from dtifit_psd.alignment.points import (
    FEWEST_POINTS,
    Points,
    cells_near_tissue,
    cropped_to,
    followed_axes,
)
from dtifit_psd.alignment.tracking import (
    MARGIN,
    SHIFT,
    TURN,
    Track,
    anchor_shell,
    contrast_groups,
    track,
)
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.grid import Grid

SHIFT_LIMIT = 0.7  # voxels; under one, to leave room for the margin
LEAST_SHIFT_LIMIT = 0.015  # of the radius, for images interpolated to tiny voxels
ROTATION_LIMIT = 2.0  # degrees
SCALES = (1.0, 2.0)  # of the filters; the second serves a scan that is too noisy for the first


@dataclass(frozen=True)
class Motion:
    """Where the subject was in each volume in use, against its most usual position.

    `shifts` and `rotations` are (volumes, 3), along and about the world's axes (right, front, up).
    Rotations are right-handed, about the middle of the tissue. A row is NaN where the volume is too
    noisy, or the anatomy too plain, to show it.
    """

    shifts: np.ndarray  # mm
    rotations: np.ndarray  # degrees
    moved: np.ndarray  # rows of the volumes that lay elsewhere; none unless a limit was passed
    strays: np.ndarray  # rows of volumes that are too far off, or too spoilt, to be located
    in_plane_only: bool  # the slab is too thin to show movement through it

    @property
    def largest_shift(self) -> float | None:
        """Between any two volumes, in mm."""
        return _diameter(self.shifts)

    @property
    def largest_rotation(self) -> float | None:
        """Between any two volumes, in degrees."""
        return _diameter(self.rotations)


def _diameter(vectors: np.ndarray) -> float | None:
    known = vectors[np.isfinite(vectors).all(axis=1)]
    if len(known) < 2:
        return None
    return float(np.linalg.norm(known[:, None] - known, axis=2).max())


def _separations(positions: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """How far apart each two volumes lay at least, by shift or by turn, whichever is further."""
    apart = np.abs(positions[:, None] - positions) - np.hypot(margins[:, None], margins)
    return np.linalg.norm(apart.clip(0).reshape(*apart.shape[:2], 2, 3), axis=3).max(axis=2)


def _judge(points: Points, grid: Grid, found: Track) -> Motion | None:
    """Hold a track against the limits, and turn it to the world's axes."""
    positions, errors = found.positions.copy(), found.errors
    shift_limits = np.maximum(SHIFT_LIMIT * grid.voxel_size, LEAST_SHIFT_LIMIT * points.radius)
    limits = np.concatenate([shift_limits, np.full(3, np.radians(ROTATION_LIMIT) * points.radius)])
    margins = MARGIN * np.hypot(errors, found.biases) / limits
    located = np.flatnonzero(np.isfinite(margins).all(axis=1))
    if len(located) < 2:
        return None
    together = _separations((positions / limits)[located], np.zeros((len(located), 6))) < 0.5
    usual = together.sum(axis=1).argmax()
    positions -= np.median(positions[located[together[usual]]], axis=0)
    separations = _separations((positions / limits)[located], margins[located])
    elsewhere = (separations[usual] >= 0.5) & (separations.max() >= 1)

    # A figure is given if it is known to within the limit, or to within half its own size.
    for part in (SHIFT, TURN):
        size = np.linalg.norm((positions / limits)[:, part], axis=1)
        margin = MARGIN * (errors / limits)[:, part].max(axis=1)
        positions[margin > np.maximum(size / 2, 1), part] = np.nan
    to_world = grid.affine[:3, :3] / grid.voxel_size
    angles = np.degrees(np.arcsin((positions[:, TURN] / points.radius).clip(-1, 1)))
    rotations = np.sign(np.linalg.det(to_world)) * angles @ to_world.T
    shifts = positions[:, SHIFT] @ to_world.T
    return Motion(
        shifts, rotations, located[elsewhere], found.mismatched, not points.followed.all()
    )


@np.errstate(all="ignore")
def estimate_motion(series: CoarseSeries, table: GradientTable) -> Motion | None:
    """None where the image is too small, too empty or too noisy for volumes to be located."""
    followed = followed_axes(series.volumes)
    if followed.sum() < 2:
        return None
    groups = contrast_groups(table)
    series.fill_absent(groups)
    anchor = anchor_shell(series.volumes, table, groups)
    cells = cells_near_tissue(series.volumes[groups[anchor]].mean(axis=0))
    if cells.shape[1] < FEWEST_POINTS:
        return None
    cells, volumes = cropped_to(cells, series.volumes)
    best, most_located = None, 0
    for scale in SCALES:
        points = Points(cells, series.spacing, followed, scale)
        motion = _judge(points, series.grid, track(points, volumes, table, groups, anchor))
        located = np.isfinite(motion.shifts[:, 0]).sum() if motion else 0
        if located > max(most_located, 1):
            best, most_located = motion, located
        if most_located >= 0.75 * len(volumes):
            break
    return best
