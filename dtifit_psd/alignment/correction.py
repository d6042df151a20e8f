"""Correct whole volumes for motion and eddy currents, where that is possible and worth it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from dtifit_psd.alignment.acquisition import Acquisition
from dtifit_psd.alignment.coarse import MOST_FINE_CELLS, CoarseSeries
from dtifit_psd.alignment.motion import Motion, judge_motion, tissue_points
from dtifit_psd.alignment.poses import Poses, scaling
from dtifit_psd.alignment.registration import Registration, register
from dtifit_psd.alignment.scales import THINNEST, Anatomy
from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.blur import gaussian_blur
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.resampling import Warp, resample
from dtifit_psd.imaging.volumes import Volumes
from dtifit_psd.notes import name_count
from dtifit_psd.threads import map_on_threads

# Tuned on still twins of planted scans: their contrast alone lets the poses remove up to about this
# share of the residuals' variance, over the number of volumes in a group.
CHANCE_IMPROVEMENT = 2.5
# These are chosen.
LEAST_IMPROVEMENT = 0.03
LEAST_WITHIN, LEAST_BETWEEN = 0.035, 0.3  # voxels of displacement within a group, and between two
SURE_AGREEMENT = 0.4  # of a link that alone decides; at an SNR of 1, false ones reach 0.32
MOSTLY_LOCATED = 0.5  # of the volumes
MOSTLY_PRESENT = 0.8  # of a resampled value
RINGING, SPARSELY = 1e-3, 13  # of a volume's mean, which is taken from one voxel in so many

BRIGHTEST = 1e30  # so that a spline stays within float32
AT_REST = Poses(np.eye(4)[None], np.zeros((1, 4, 4)), 0).forms(np.eye(4))[0]

Tick = Callable[[int], object]
Outcome = Literal["corrected", "still", "impossible"]


@dataclass(frozen=True)
class Alignment:
    """What was found in a scan, and what was done about it."""

    outcome: Outcome
    reason: str = ""  # why it was impossible
    poses: Poses | None = None  # with the head where the first reference found it
    motion: Motion | None = None
    anatomy: Anatomy | None = None
    improvement: float = 0.0

    @cached_property
    def displacements(self) -> np.ndarray:
        """Each volume's mean over the tissue, in mm."""
        assert self.poses and self.anatomy
        return np.linalg.norm(self.poses.displacements(tissue_points(self.anatomy)), axis=1).mean(
            axis=1
        )


def _is_worth_correcting(found: Registration, motion: Motion, voxel_width: float) -> bool:
    """Resampling blurs a little, and what is found in a still scan is mostly error."""
    moves = found.poses.displacements(tissue_points(found.anatomy)) / voxel_width
    anchor, within, between = moves[found.anchor].mean(axis=0), [], 0.0
    for rows in found.acquisition.groups:
        mean = moves[rows].mean(axis=0)
        within.append(np.linalg.norm(moves[rows] - mean, axis=1).mean(axis=1))
        if (link := found.links.get(rows[0])) and link.agreement > SURE_AGREEMENT:
            between = max(between, np.linalg.norm(mean - anchor, axis=0).mean())
    by_chance = max(CHANCE_IMPROVEMENT / len(found.anchor), LEAST_IMPROVEMENT)
    is_real = found.improvement > by_chance and np.concatenate(within).mean() > LEAST_WITHIN
    return bool(
        is_real or between > LEAST_BETWEEN or motion.moved.size or motion.eddy_currents_matter
    )


def find_alignment(volumes: Volumes, phase_axis: int | None, jobs: int, tick: Tick) -> Alignment:
    """`tick` is told of each level of the registration."""
    grid, table = volumes.grid, volumes.table
    coarse = CoarseSeries(grid, len(table.used), MOST_FINE_CELLS)
    map_on_threads(lambda row: coarse.add(row, volumes.signal[row]), range(len(table.used)), jobs)
    coarse.normalise(1, 0)
    acquisition = Acquisition.of(table, volumes.series)
    found = register(coarse, acquisition, phase_axis, jobs, second_order=True, tick=tick)
    motion = None if found is None else judge_motion(found, grid)
    if (slices := min(grid.shape)) < THINNEST:
        reason = f"it has only {name_count(slices, 'slice')}, and {THINNEST} are needed"
        return Alignment("impossible", reason, motion=motion)
    if not (found and motion) or np.isfinite(motion.shifts[:, 0]).mean() < MOSTLY_LOCATED:
        reason = "its volumes have too little structure or signal to be located"
        return Alignment("impossible", reason, motion=motion)
    if found.improvement < -LEAST_IMPROVEMENT:
        return Alignment("impossible", "no movement makes its volumes agree better", motion=motion)
    voxel_width = float(np.prod(grid.voxel_size) ** (1 / 3))
    outcome: Outcome = "corrected" if _is_worth_correcting(found, motion, voxel_width) else "still"
    poses = found.poses.relative_to(int(table.reference.argmax()))
    del found.anatomy.volumes  # which frees the coarse series
    return Alignment(outcome, "", poses, motion, found.anatomy, found.improvement)


def _resample_with_gaps(volume: np.ndarray, warp: Warp) -> None:
    """A spline would spread a NaN everywhere. So gaps are bridged, and then opened again."""
    some = volume.ravel()[::SPARSELY]
    some = some[np.isfinite(some)]
    positive = some[some > 0]
    is_magnitude = positive.size and not some.min() < 0
    if np.isfinite(volume.sum()):
        resample(volume, warp)
    else:
        present = np.isfinite(volume)
        bridged = np.nan_to_num(gaussian_blur(volume, np.ones(3)))
        volume[:] = np.where(present, volume, bridged).clip(-BRIGHTEST, BRIGHTEST)
        resample(volume, warp)
        volume[_resampled_weights(present, warp) < MOSTLY_PRESENT] = np.nan
    if is_magnitude:  # a spline overshoots beside an edge, and rings on into empty background
        volume *= volume > max(positive.min() / 2, RINGING * positive.mean(dtype=float))
        np.abs(volume, out=volume)


def _resampled_weights(weights: np.ndarray, warp: Warp) -> np.ndarray:
    """Without the Jacobian, and zero outside the image."""
    forms, resampled = warp.forms.copy(), weights.astype(np.float32)
    forms[3] = np.diag([0, 0, 0, 1])
    resample(resampled, Warp(forms, warp.field, warp.direction * [1, 1, 1, 0]))
    return np.fmax(resampled, 0)


@np.errstate(all="ignore")
def resample_volumes(volumes: Volumes, warps: Sequence[Warp], jobs: int, tick: Tick) -> None:
    """Each by its warp, in place, with any weights."""

    def resample_one(row: int) -> None:
        warp = warps[row]
        if warp.field is not None or np.abs(warp.forms - AT_REST).max() > 1e-7:
            _resample_with_gaps(volumes.signal[row], warp)
            if volumes.weights is not None:
                volumes.weights[row] = _resampled_weights(volumes.weights[row], warp)
        tick(1)

    map_on_threads(resample_one, range(len(warps)), jobs)


def turned_table(table: GradientTable, poses: Poses, grid: Grid) -> GradientTable:
    """With each direction as the head saw it."""
    to_voxel = from_bvec_frame("voxel", grid.affine)
    turns = to_voxel @ poses.movements[:, :3, :3] @ to_voxel
    return replace(table, bvecs=np.einsum("nji,nj->ni", turns, table.bvecs))


def correct(volumes: Volumes, alignment: Alignment, jobs: int, tick: Tick) -> Volumes:
    """The volumes, resampled in place, with their turned table."""
    assert alignment.poses and alignment.anatomy
    size = volumes.grid.voxel_size
    warps = [Warp(forms) for forms in alignment.poses.forms(scaling(size))]
    resample_volumes(volumes, warps, jobs, tick)
    tissue = (tissue_points(alignment.anatomy) / size[:, None]).astype(int)
    table = turned_table(volumes.table, alignment.poses, volumes.grid)
    noise_left = np.array([warp.noise_left(tissue) for warp in warps])
    return volumes._replace(table=replace(table, noise_left=noise_left))
