"""Follow the subject from volume to volume, across shells and in spite of eddy currents.

A position is six displacements in mm along the voxel axes: the shift, and then the turn as the
displacement that it gives at the tissue's radius.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.alignment.gradient_effects import contrast_jitter, gradient_effects
from dtifit_psd.alignment.points import Points
from dtifit_psd.alignment.registration import AlignedShell, ShellLink, align_shell
from dtifit_psd.gradients.table import GradientTable

MARGIN = 3.0  # standard errors by which a movement must pass a limit
# Fluid rims the brain in the references alone, which can seem to move them by 2 mm. So a shell is
# taken to have moved against the anchor only if staying put would match this much worse.
PROVEN = 1.4
SLAB = 14  # cells
LINK_BIAS = 0.5  # degrees, in the turn of one shell against another
NEAREST_PAIRS = 5
TOLERATED_JITTER = 2.0  # degrees; less can be left to the standard errors
# A head cannot stretch. Where a volume is distorted by over LEAST_DISTORTION of the radius, eddy
# currents are at work, and its shift is in doubt by a share of the excess.
LEAST_DISTORTION, DISTORTION_SHARE = 0.008, 0.5
SMALL_SHELL, ALIKE_B = 5, 1.6  # volumes; and the ratio of b-values whose images look alike
DARK_FLUID_B = 700.0  # s/mm²
SHIFT, TURN = slice(0, 3), slice(3, 6)
FORWARD, BACKWARD = ([2, 0, 1], [1, 2, 0]), ([1, 2, 0], [2, 0, 1])  # a pose's entries that turn


class Track(NamedTuple):
    """The first three are (volumes, 6)."""

    positions: np.ndarray
    errors: np.ndarray  # standard errors; infinite for a volume that was not located
    biases: np.ndarray  # what eddy currents and contrast may have added, as further errors
    mismatched: np.ndarray  # rows of volumes that could not be located, in clear shells


def contrast_groups(table: GradientTable) -> list[np.ndarray]:
    """The shells, with small weighted ones joined to the next, as where b rises by small steps."""
    groups: list[np.ndarray] = []
    for rows in (shell.volumes for shell in table.shells):
        last = groups[-1] if groups and not table.reference[groups[-1][0]] else rows[:0]
        alike = last.size and table.bvals[rows].mean() < ALIKE_B * table.bvals[last].mean()
        if alike and min(len(last), len(rows)) < SMALL_SHELL and len(last) < 2 * SMALL_SHELL:
            groups[-1] = np.union1d(last, rows)
        else:
            groups.append(rows)
    return groups


def anchor_shell(volumes: np.ndarray, table: GradientTable, groups: list[np.ndarray]) -> int:
    """The shell against which others are placed: the least noisy of those with dark fluid."""
    signal = np.where(table.reference, 0, volumes.sum(axis=(1, 2, 3), dtype=float).clip(0))
    signal *= np.minimum(table.bvals / DARK_FLUID_B, 1)
    return int(np.argmax([signal[rows].mean() * np.sqrt(len(rows)) for rows in groups]))


def _rigid_part(poses: np.ndarray) -> np.ndarray:
    """Positions (..., 6), from poses (..., 3, 4)."""
    turn = (poses[..., *FORWARD] - poses[..., *BACKWARD]) / 2
    return np.concatenate([poses[..., 3], turn], axis=-1)


def _rigid_errors(shell: AlignedShell) -> np.ndarray:
    errors = shell.errors
    return np.hstack([errors[..., 3], np.hypot(errors[..., *FORWARD], errors[..., *BACKWARD]) / 2])


def _without_eddy_currents(
    poses: np.ndarray, radius: float, table: GradientTable, groups: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Positions (volumes, 6) less what the gradients explain, and what may remain."""
    distortion = (poses[..., :3] + poses[..., :3].mT) / 2
    series = np.hstack([_rigid_part(poses), distortion[..., *FORWARD]])
    series -= gradient_effects(series, table, groups)
    positions, shear = series[:, :6], series[:, 6:]
    biases = np.zeros_like(positions)
    for rows in groups:
        along_axes = np.linalg.norm(distortion[rows] - np.median(distortion[rows], axis=0), axis=2)
        biases[rows, SHIFT] = DISTORTION_SHARE * (along_axes - LEAST_DISTORTION * radius).clip(0)
        # A shear along one axis looks like a turn of half its size, which its margin must cover.
        biases[rows, TURN] = np.abs(shear[rows] - np.median(shear[rows], axis=0)) / MARGIN
    return positions, biases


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


def _proof_needed(points: Points, volumes: np.ndarray, of_references: bool) -> float:
    """More under wide filters, and in a slab, which shows the rim of fluid on one side alone."""
    is_slab = np.array(volumes.shape[:0:-1])[points.followed].min() < SLAB
    if is_slab and of_references:
        return np.inf
    return PROVEN ** (points.scale * (2 if is_slab else 1))


def track(
    points: Points, volumes: np.ndarray, table: GradientTable, groups: list[np.ndarray], anchor: int
) -> Track:
    """Locate `volumes` within each of `groups`, and each group against number `anchor`."""
    poses, errors = np.zeros((len(volumes), 3, 4)), np.zeros((len(volumes), 6))
    aligned: list[AlignedShell] = []
    mismatched = np.zeros(0, int)
    for rows in groups:
        aligned.append(shell := align_shell(points, volumes[rows]))
        poses[rows], errors[rows] = shell.poses, _rigid_errors(shell)
        mismatched = np.sort(np.append(mismatched, rows[shell.mismatched]))
    located = [rows[np.isfinite(errors[rows, 0])] for rows in groups]
    if not located[anchor].size:
        return Track(np.zeros_like(errors), errors + np.inf, np.zeros_like(errors), mismatched)

    weighted = [rows for rows in located if rows.size and not table.reference[rows[0]]]
    positions, biases = _without_eddy_currents(poses, points.radius, table, weighted)
    for rows in weighted:
        jitter = contrast_jitter(positions[rows, TURN], table.bvecs[rows])
        if jitter > np.radians(TOLERATED_JITTER) * points.radius:
            errors[rows, TURN] = np.hypot(errors[rows, TURN], jitter)
    for number, rows in enumerate(located):
        if number == anchor or not rows.size:
            continue
        link = ShellLink(points, aligned[number].template, aligned[anchor].template)
        best, if_still = link.best_pose(), _offset_if_still(positions, rows, located[anchor])
        unmoved = best + _as_pose(if_still - _rigid_part(best))
        needed = _proof_needed(points, volumes, table.reference[rows[0]])
        if link.mismatch(unmoved) > needed * link.mismatch(best):
            positions[rows] += _rigid_part(best)
            biases[rows, TURN] += np.radians(LINK_BIAS) * points.radius
        else:
            positions[rows] += if_still
        if len(groups[number]) == 1:  # it is known no better than those it is held against
            errors[rows] = np.median(errors[located[anchor]], axis=0)
    return Track(positions, errors, biases, mismatched)
