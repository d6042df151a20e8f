"""Each volume's movement and eddy currents, and whether they are large enough to matter."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.alignment.acquisition import DARK_FLUID_B, Acquisition
from dtifit_psd.alignment.coarse import CoarseSeries
from dtifit_psd.alignment.poses import SHIFT, TURN, Poses, evaluate, rotation_vectors
from dtifit_psd.alignment.registration import Registration, register
from dtifit_psd.alignment.scales import Anatomy
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.subsampling import median, scattered

# These are chosen.
SHIFT_LIMIT = 0.7  # voxels; under one, to leave room for the margin
LEAST_SHIFT_LIMIT = 0.015  # of the radius, for images interpolated to tiny voxels
ROTATION_LIMIT = 2.0  # degrees
LEAST_TURN = 0.25  # cells, at the radius; in a thin cord, two degrees move nothing
MARGIN = 3.0  # standard errors by which a movement must pass a limit
LINK_BIAS = 0.15  # cells, by which bright fluid can seem to move a volume
# A volume is located if it correlates this well with its prediction, and so does its group.
LEAST_CORRELATION, LEAST_USUAL_CORRELATION = 0.6, 0.8
# It is also lost if it scatters this many times as much as usual, unless it correlates this well.
MISMATCHED, CLOSE_CORRELATION = 3.0, 0.95
MOST_POINTS = 300  # for a mean over the tissue
# Tuned on the public scans, where those that need no correction stay under 0.85.
EDDY_LIMIT = 1.0  # voxels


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
    eddy_currents: np.ndarray | None = None  # (volumes,): mm, as a root mean square over the tissue
    eddy_spread: float = 0.0  # the same, between the two volumes that they put furthest apart
    eddy_currents_matter: bool = False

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
    return max(float(np.linalg.norm(known - row, axis=1).max()) for row in known)


def tissue_points(anatomy: Anatomy) -> np.ndarray:
    """An even sample (3, points), in mm."""
    count = anatomy.tissue.shape[1]
    return anatomy.tissue[:, scattered(np.arange(count)) * count < MOST_POINTS]


def head_positions(poses: Poses, centre: np.ndarray) -> np.ndarray:
    """(volumes, 6): the shift of `centre` in mm, and the rotation in radians."""
    shifts = poses.movements[:, :3] @ np.append(centre, 1) - centre
    return np.hstack([shifts, rotation_vectors(poses.movements[:, :3, :3])])


def in_world_axes(positions: np.ndarray, grid: Grid) -> np.ndarray:
    to_world = grid.affine[:3, :3] / grid.voxel_size
    turns = np.sign(np.linalg.det(to_world)) * positions[:, TURN] @ to_world.T
    return np.hstack([positions[:, SHIFT] @ to_world.T, turns])


def _errors(found: Registration) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors of `head_positions`, infinite where a volume is not located; and which
    volumes are unlike the clear rest of their group."""
    anatomy, errors = found.anatomy, found.errors.copy()
    strays = np.zeros(len(errors), bool)
    for rows in found.acquisition.groups:
        link, correlation = found.links.get(rows[0]), found.correlation[rows]
        if len(rows) == 1:
            errors[rows] = 0 if link else np.inf
        elif not median(np.nan_to_num(correlation)) >= LEAST_USUAL_CORRELATION:
            errors[rows] = np.inf
        else:
            least = np.where(found.scatter[rows] > MISMATCHED, CLOSE_CORRELATION, LEAST_CORRELATION)
            is_lost = correlation < least
            strays[rows] = is_lost & np.isfinite(found.scatter[rows])
            errors[rows[is_lost | np.isnan(found.scatter[rows])]] = np.inf
        if link:
            is_unlike = found.acquisition.bvals[rows].max() < DARK_FLUID_B
            bias = is_unlike * LINK_BIAS * anatomy.cell_width
            errors[rows] = np.hypot(errors[rows], link.errors) + bias / MARGIN
    errors *= np.where(np.isfinite(errors), anatomy.is_free, 1)
    return errors / np.repeat([1, anatomy.radius], 3), strays


def _separations(positions: np.ndarray, margins: np.ndarray, row: int) -> np.ndarray:
    """How far each volume lay from one, at least, by shift or by turn, whichever is further."""
    apart = np.abs(positions - positions[row]) - np.hypot(margins, margins[row])
    return np.linalg.norm(apart.clip(0).reshape(-1, 2, 3), axis=2).max(axis=1)


@np.errstate(all="ignore")
def judge_motion(found: Registration, grid: Grid) -> Motion | None:
    """Hold the poses against the limits. None if the volumes could not be located."""
    anatomy, (errors, strays) = found.anatomy, _errors(found)
    is_located = np.isfinite(errors).all(axis=1)
    if is_located.sum() < 2 or not is_located[found.anchor].any():
        return None
    positions, located = head_positions(found.poses, anatomy.centre), np.flatnonzero(is_located)
    shift_limits = np.maximum(SHIFT_LIMIT * grid.voxel_size, LEAST_SHIFT_LIMIT * anatomy.radius)
    turn_limit = max(np.radians(ROTATION_LIMIT), LEAST_TURN * anatomy.cell_width / anatomy.radius)
    limits = np.append(shift_limits, np.full(3, turn_limit))
    relative, margins = positions[located] / limits, MARGIN * errors[located] / limits
    rows = range(len(located))
    usual = max(rows, key=lambda row: (_separations(relative, 0 * margins, row) < 0.5).sum())
    passed = any(_separations(relative, margins, row).max() >= 1 for row in rows)
    moved = located[passed & (_separations(relative, margins, usual) >= 0.5)]
    together = located[_separations(relative, 0 * margins, usual) < 0.5]
    positions -= [median(column) for column in positions[together].T]
    positions[~is_located] = np.nan
    shifts, turns = np.hsplit(in_world_axes(positions, grid), 2)

    points = tissue_points(anatomy)
    distortion = evaluate(found.poses.fields, points) / np.sqrt(points.shape[1])
    spread = _diameter(distortion[located]) or 0.0
    limit = EDDY_LIMIT * max(grid.voxel_size[found.poses.axis], LEAST_SHIFT_LIMIT * anatomy.radius)
    eddy = np.where(is_located, np.linalg.norm(distortion, axis=1), np.nan), spread, spread > limit
    in_plane_only = not anatomy.followed.all()
    return Motion(shifts, np.degrees(turns), moved, np.flatnonzero(strays), in_plane_only, *eddy)


def estimate_motion(
    series: CoarseSeries,
    table: GradientTable,
    phase_axis: int | None = None,
    series_numbers: np.ndarray | None = None,
) -> Motion | None:
    """None where the image is too small, too empty or too noisy for volumes to be located."""
    found = register(series, Acquisition.of(table, series_numbers), phase_axis)
    return None if found is None else judge_motion(found, series.grid)
