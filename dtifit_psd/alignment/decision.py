"""Find a scan's alignment, and decide whether correcting it is possible and worth it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from dtifit_psd.alignment.acquisition import Acquisition
from dtifit_psd.alignment.coarse import MOST_FINE_CELLS, CoarseSeries
from dtifit_psd.alignment.distortion import Distortion
from dtifit_psd.alignment.motion import Motion, judge_motion, tissue_points
from dtifit_psd.alignment.poses import Poses
from dtifit_psd.alignment.registration import Registration, merged, register
from dtifit_psd.alignment.scales import THINNEST, Anatomy
from dtifit_psd.imaging.grid import Grid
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

Tick = Callable[[int], object]
Outcome = Literal["corrected", "still", "impossible"]


class Polarities(NamedTuple):
    """What a reversed pair shows of a scan."""

    distortion: Distortion
    scales: np.ndarray  # each volume's multiple of the field: below zero where it is reversed
    references: list[np.ndarray]  # the pair, as it was acquired
    partner: int | None  # the row of the second, if that is one of the scan's own volumes


@dataclass(frozen=True)
class Alignment:
    """What was found in a scan, and what was done about it."""

    outcome: Outcome
    reason: str = ""  # why it was impossible
    poses: Poses | None = None  # with the head where the first reference found it
    motion: Motion | None = None
    anatomy: Anatomy | None = None
    improvement: float = 0.0
    polarities: Polarities | None = None

    @property
    def resamples(self) -> bool:
        return self.outcome == "corrected" or self.polarities is not None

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


def _register_rows(
    volumes: Volumes, rows: np.ndarray, axis: int | None, jobs: int, tick: Tick
) -> Registration | None:
    coarse = CoarseSeries(volumes.grid, len(rows), MOST_FINE_CELLS)
    map_on_threads(lambda n: coarse.add(n, volumes.signal[rows[n]]), range(len(rows)), jobs)
    coarse.normalise(1, 0)
    table = replace(volumes.table, bvals=volumes.table.bvals[rows], bvecs=volumes.table.bvecs[rows])
    series = None if volumes.series is None else volumes.series[rows]
    found = register(
        coarse, Acquisition.of(table, series), axis, jobs, second_order=True, tick=tick
    )
    if found:
        del found.anatomy.volumes  # which frees the coarse series
    return found


def _register_polarities(
    volumes: Volumes, axis: int | None, polarities: Polarities | None, jobs: int, tick: Tick
) -> Registration | None:
    """Each polarity has another shape, and opposite eddy currents, so it is registered alone."""
    first, rows = int(volumes.table.reference.argmax()), np.arange(len(volumes.signal))
    if polarities is None or polarities.partner is None:
        found = _register_rows(volumes, rows, axis, jobs, tick)
        return found and found._replace(poses=found.poses.relative_to(first))
    parts = []
    frames = (first, np.eye(4)), (polarities.partner, polarities.distortion.movement)
    for sign, (reference, movement) in zip((1, -1), frames, strict=True):
        own = rows[sign * polarities.scales > 0]
        if not (found := _register_rows(volumes, own, axis, jobs, tick)):
            return None
        poses = found.poses.relative_to(int(own.searchsorted(reference)))
        poses = poses._replace(movements=poses.movements @ movement)
        parts.append((own, found._replace(poses=poses)))
    return merged(parts, Acquisition.of(volumes.table, volumes.series))


def _why_impossible(found: Registration | None, motion: Motion | None, grid: Grid) -> str:
    if (slices := min(grid.shape)) < THINNEST:
        return f"it has only {name_count(slices, 'slice')}, and {THINNEST} are needed"
    if not (found and motion) or np.isfinite(motion.shifts[:, 0]).mean() < MOSTLY_LOCATED:
        return "its volumes have too little structure or signal to be located"
    if found.improvement < -LEAST_IMPROVEMENT:
        return "no movement makes its volumes agree better"
    return ""


def find_alignment(
    volumes: Volumes, phase_axis: int | None, polarities: Polarities | None, jobs: int, tick: Tick
) -> Alignment:
    """`tick` is told of each level of each polarity's registration."""
    grid, axis = volumes.grid, polarities.distortion.axis if polarities else phase_axis
    found = _register_polarities(volumes, axis, polarities, jobs, tick)
    motion = None if found is None else judge_motion(found, grid)
    if reason := _why_impossible(found, motion, grid):
        return Alignment("impossible", reason, motion=motion, polarities=polarities)
    assert found and motion
    voxel_width = float(np.prod(grid.voxel_size) ** (1 / 3))
    is_worth_it = polarities or _is_worth_correcting(found, motion, voxel_width)
    outcome: Outcome = "corrected" if is_worth_it else "still"
    return Alignment(outcome, "", found.poses, motion, found.anatomy, found.improvement, polarities)
