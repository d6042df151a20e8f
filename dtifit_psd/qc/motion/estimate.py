"""Each volume's shift and rotation, and whether they are large enough to matter."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.io.grid import Grid
from dtifit_psd.model.gradients import GradientTable
from dtifit_psd.qc.motion.gradient_effects import contrast_jitter, gradient_effects
from dtifit_psd.qc.motion.points import (
    FEWEST_POINTS,
    Points,
    cells_near_tissue,
    cropped_to,
    followed_axes,
)
from dtifit_psd.qc.motion.registration import AlignedShell, ShellLink, align_shell
from dtifit_psd.qc.overview import CoarseSeries

SHIFT_LIMIT = 0.7  # voxels; under one, so that a movement of one voxel is never just missed
LEAST_SHIFT_LIMIT = 0.015  # of the radius, for images interpolated to tiny voxels
ROTATION_LIMIT = 2.0  # degrees
MARGIN = 3.0  # standard errors by which a movement must pass a limit
# Fluid rims the brain in the references alone, which can seem to move them by 2 mm. So a shell is
# taken to have moved against the anchor only if staying put would match this much worse.
PROVEN = 1.4
SLAB = 14  # cells
LINK_DOUBT = 0.5  # degrees, in the turn of one shell against another
NEAREST_PAIRS = 5
# A head cannot stretch. Where a volume is distorted by over LEAST_DISTORTION of the radius, eddy
# currents are at work, and its shift is in doubt by a share of the excess.
LEAST_DISTORTION, DISTORTION_SHARE = 0.008, 0.5
SMALL_SHELL, ALIKE_B = 5, 1.6  # volumes; and the ratio of b-values whose images look alike
DARK_FLUID_B = 700.0  # s/mm²
SCALES = (1.0, 2.0)  # of the filters; the second serves a scan that is too noisy for the first
SHIFT, TURN = slice(0, 3), slice(3, 6)  # of a position: six displacements in mm
FORWARD, BACKWARD = ([2, 0, 1], [1, 2, 0]), ([1, 2, 0], [2, 0, 1])  # a pose's entries that turn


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


def _rigid_part(poses: np.ndarray) -> np.ndarray:
    """Positions (..., 6): the shift, then the turn as the displacement it gives at the radius."""
    turn = (poses[..., *FORWARD] - poses[..., *BACKWARD]) / 2
    return np.concatenate([poses[..., 3], turn], axis=-1)


def _rigid_errors(shell: AlignedShell) -> np.ndarray:
    errors = shell.errors
    return np.hstack([errors[..., 3], np.hypot(errors[..., *FORWARD], errors[..., *BACKWARD]) / 2])


def _without_eddy_currents(
    poses: np.ndarray, radius: float, table: GradientTable, groups: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Positions (volumes, 6) less what the gradients explain, and the doubt that remains."""
    distortion = (poses[..., :3] + poses[..., :3].mT) / 2
    series = np.hstack([_rigid_part(poses), distortion[..., *FORWARD]])
    series -= gradient_effects(series, table, groups)
    positions, shear = series[:, :6], series[:, 6:]
    doubt = np.zeros_like(positions)
    for rows in groups:
        along_axes = np.linalg.norm(distortion[rows] - np.median(distortion[rows], axis=0), axis=2)
        doubt[rows, SHIFT] = DISTORTION_SHARE * (along_axes - LEAST_DISTORTION * radius).clip(0)
        # A shear along one axis looks like a turn of half its size, which its margin must cover.
        doubt[rows, TURN] = np.abs(shear[rows] - np.median(shear[rows], axis=0)) / MARGIN
    return positions, doubt


def _as_pose(position: np.ndarray) -> np.ndarray:
    pose = np.zeros((3, 4))
    pose[:, 3], pose[FORWARD], pose[BACKWARD] = position[SHIFT], position[TURN], -position[TURN]
    return pose


def _offset_if_still(positions: np.ndarray, rows: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """What to add to a shell's positions for them to match the anchor's nearest in time."""
    gaps = np.abs(rows[:, None] - anchor)
    # Several pairs, so that one volume that moved does not take a whole shell with it.
    own, theirs = np.nonzero(gaps <= np.sort(gaps, axis=None)[:NEAREST_PAIRS].max())
    return np.median(positions[anchor[theirs]] - positions[rows[own]], axis=0)


def _proof_needed(points: Points, volumes: np.ndarray) -> float:
    """More under wide filters, and in a slab, which shows the rim of fluid on one side alone."""
    is_slab = np.array(volumes.shape[:0:-1])[points.followed].min() < SLAB
    return PROVEN ** (points.scale * (2 if is_slab else 1))


def _track(
    points: Points, volumes: np.ndarray, table: GradientTable, groups: list[np.ndarray], anchor: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions (volumes, 6) against shell `anchor`, their standard errors, and eddy's doubt."""
    poses, errors = np.zeros((len(volumes), 3, 4)), np.zeros((len(volumes), 6))
    aligned: list[AlignedShell] = []
    for rows in groups:
        aligned.append(shell := align_shell(points, volumes[rows]))
        poses[rows], errors[rows] = shell.poses, _rigid_errors(shell)
    located = [rows[np.isfinite(errors[rows, 0])] for rows in groups]
    if not located[anchor].size:
        return np.zeros_like(errors), np.full_like(errors, np.inf), np.zeros_like(errors)

    weighted = [rows for rows in located if rows.size and not table.reference[rows[0]]]
    positions, doubt = _without_eddy_currents(poses, points.radius, table, weighted)
    for rows in weighted:
        jitter = contrast_jitter(positions[rows, TURN], table.bvecs[rows])
        if jitter > np.radians(ROTATION_LIMIT) * points.radius:
            errors[rows, TURN] = np.hypot(errors[rows, TURN], jitter)
    for number, rows in enumerate(located):
        if number == anchor or not rows.size:
            continue
        link = ShellLink(points, aligned[number].template, aligned[anchor].template)
        best, if_still = link.best_pose(), _offset_if_still(positions, rows, located[anchor])
        unmoved = best + _as_pose(if_still - _rigid_part(best))
        if link.mismatch(unmoved) > _proof_needed(points, volumes) * link.mismatch(best):
            positions[rows] += _rigid_part(best)
            doubt[rows, TURN] += np.radians(LINK_DOUBT) * points.radius
        else:
            positions[rows] += if_still
        if len(groups[number]) == 1:  # it is known no better than those it is held against
            errors[rows] = np.median(errors[located[anchor]], axis=0)
    return positions, errors, doubt


def _separations(positions: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """How far apart each two volumes lay at least, by shift or by turn, whichever is further."""
    apart = np.abs(positions[:, None] - positions) - np.hypot(margins[:, None], margins)
    return np.linalg.norm(apart.clip(0).reshape(*apart.shape[:2], 2, 3), axis=3).max(axis=2)


def _judge(
    points: Points, grid: Grid, positions: np.ndarray, errors: np.ndarray, doubt: np.ndarray
) -> Motion | None:
    shift_limits = np.maximum(SHIFT_LIMIT * grid.voxel_size, LEAST_SHIFT_LIMIT * points.radius)
    limits = np.concatenate([shift_limits, np.full(3, np.radians(ROTATION_LIMIT) * points.radius)])
    margins = MARGIN * np.hypot(errors, doubt) / limits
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
    return Motion(shifts, rotations, located[elsewhere], in_plane_only=not points.followed.all())


def _contrast_groups(table: GradientTable) -> list[np.ndarray]:
    """The shells, with small weighted ones joined to the next, as where b rises by small steps."""
    groups: list[np.ndarray] = []
    for rows in table.shells:
        last = groups[-1] if groups else rows[:0]
        alike = last.size and table.bvals[rows].mean() < ALIKE_B * table.bvals[last].mean()
        if alike and min(len(last), len(rows)) < SMALL_SHELL and len(last) < 2 * SMALL_SHELL:
            groups[-1] = np.union1d(last, rows)
        else:
            groups.append(rows)
    return groups


def _anchor_shell(volumes: np.ndarray, table: GradientTable, groups: list[np.ndarray]) -> int:
    """The shell against which others are placed: the least noisy of those with dark fluid."""
    signal = volumes.sum(axis=(1, 2, 3), dtype=float).clip(0) * ~table.reference
    signal *= np.minimum(table.bvals / DARK_FLUID_B, 1)
    return int(np.argmax([signal[rows].mean() * np.sqrt(len(rows)) for rows in groups]))


@np.errstate(all="ignore")
def estimate_motion(series: CoarseSeries, table: GradientTable) -> Motion | None:
    """None where the image is too small, too empty or too noisy for volumes to be located."""
    followed = followed_axes(series.volumes)
    if followed.sum() < 2:
        return None
    groups = _contrast_groups(table)
    anchor = _anchor_shell(series.volumes, table, groups)
    cells = cells_near_tissue(series.volumes[groups[anchor]].mean(axis=0))
    if cells.shape[1] < FEWEST_POINTS:
        return None
    cells, volumes = cropped_to(cells, series.volumes)
    best, most_located = None, 0
    for scale in SCALES:
        points = Points(cells, series.spacing, followed, scale)
        motion = _judge(points, series.grid, *_track(points, volumes, table, groups, anchor))
        located = np.isfinite(motion.shifts[:, 0]).sum() if motion else 0
        if located > max(most_located, 1):
            best, most_located = motion, located
        if most_located >= 0.75 * len(volumes):
            break
    return best
