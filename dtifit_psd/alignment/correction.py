"""Resample whole volumes by their alignment, and turn their table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtifit_psd.alignment.decision import Alignment, Polarities, Tick
from dtifit_psd.alignment.motion import MOST_POINTS
from dtifit_psd.alignment.poses import Poses, scaling
from dtifit_psd.alignment.scales import EVEN_STEPS
from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.blur import bridged
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.resampling import Warp, resample
from dtifit_psd.imaging.volumes import Volumes
from dtifit_psd.threads import map_on_threads

# These are chosen.
MOSTLY_PRESENT = 0.8  # of a resampled value
RINGING, SPARSELY = 1e-3, 13  # of a volume's mean, which is taken from one voxel in so many

BRIGHTEST = 1e30  # so that a spline stays within float32
AT_REST = Warp.affine(np.eye(4)).forms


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
        volume[:] = bridged(volume).clip(-BRIGHTEST, BRIGHTEST)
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


def _weigh_by_compression(volumes: Volumes, polarities: Polarities) -> np.ndarray:
    """Where one polarity piled the signal up, the other spread it out and kept the detail."""
    weights = volumes.weights
    weights = np.ones(volumes.signal.shape, np.float16) if weights is None else weights
    for scale in set(polarities.scales.tolist()):
        stretch = np.square(1 + scale * polarities.distortion.field[1])
        for row in np.flatnonzero(polarities.scales == scale):
            weights[row] *= stretch
    return weights


def correct(volumes: Volumes, alignment: Alignment, jobs: int, tick: Tick) -> Volumes:
    """The volumes, resampled in place, with their turned table."""
    grid, poses, polarities = volumes.grid, alignment.poses, alignment.polarities
    if poses is None:  # only the pair's own movement is known
        assert polarities
        is_reversed = (polarities.scales < 0)[:, None, None]
        movements = np.where(is_reversed, polarities.distortion.movement, np.eye(4))
        poses = Poses(movements, 0 * movements, polarities.distortion.axis)
    warps = [Warp(forms) for forms in poses.forms(scaling(grid.voxel_size))]
    if polarities:
        scaled = zip(warps, polarities.scales, strict=True)
        warps = [polarities.distortion.warp(w.forms, s, grid.voxel_size) for w, s in scaled]
    resample_volumes(volumes, warps, jobs, tick)
    if polarities and polarities.partner is not None:
        volumes = volumes._replace(weights=_weigh_by_compression(volumes, polarities))
    middle = 0.25 + np.outer(EVEN_STEPS, np.arange(MOST_POINTS)) % 1 / 2
    voxels = (middle * np.reshape(grid.shape, (3, 1))).astype(int)
    noise_left = np.array([warp.noise_left(voxels) for warp in warps])
    table = replace(turned_table(volumes.table, poses, grid), noise_left=noise_left)
    return volumes._replace(table=table)
