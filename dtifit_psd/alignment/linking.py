"""Place a group of volumes against the anchor group, whose contrast is another.

Fluid is bright in a reference and dark in a weighted volume. So the two means are compared in small
patches, by their correlation ρ of either sign, once each patch's mean and slope are taken out. The
cost is Σ ln(1 − ρ²), which is that of a gain and a noise of each patch's own.

The patches lie inside the brain. On its outline the reference's fluid would lock on to the cortex,
several millimetres away. The outline serves only where the inside is blank.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from dtifit_psd.alignment.poses import HEAD, Poses
from dtifit_psd.alignment.scales import Scale
from dtifit_psd.imaging.morphology import dilate, erode
from dtifit_psd.imaging.tissue import enclosed, is_tissue

# These are chosen. benchmarks/alignment.py changes little with any of them.
DEPTH = 2  # cells, from the outline
MOST_VOLUMES = 24  # of a group, in its mean
MOST_STEPS, SETTLED = 8, 0.01  # the latter of the blur's width
FEWEST_PATCHES = 30
LEAST_UNEXPLAINED = 0.2  # added to 1 − ρ², so that a few perfect patches do not decide
OVER_RELAXATION = 1.5  # Gauss-Newton's curvature is too large where the contrasts differ
LEAST_AGREEMENTS = (0.3, 0.5)  # the mean ρ² that shows shared anatomy: inside, and on the outline
OVERLAP = 1.5  # patches overlap, which makes their standard errors this much too small


class Link(NamedTuple):
    change: np.ndarray  # (6,): to add to each of the group's volumes
    errors: np.ndarray  # its standard errors
    agreement: float  # the mean ρ²
    patches: int = 0  # which of those of `choose_patches` gave it


class Patches:
    """Cubes of points round `cells`, or squares in a thin slab."""

    def __init__(self, scale: Scale, cells: np.ndarray) -> None:
        anatomy, self.scale = scale.anatomy, scale
        offsets = np.array(list(product(*((-1.0, 0, 1) if f else (0,) for f in anatomy.followed))))
        trend = np.column_stack([np.ones(len(offsets)), offsets])
        self.detrend = (np.eye(len(offsets)) - trend @ np.linalg.pinv(trend)).astype(np.float32)
        reach = max(1.25 * scale.width, anatomy.cell_width) / anatomy.spacing
        self.cells = (cells[..., None] + (offsets * reach).T[:, None]).reshape(3, -1).astype("f4")

    def _detrended(self, values: np.ndarray) -> np.ndarray:
        return (values.reshape(-1, len(self.detrend)) @ self.detrend).reshape(
            *values.shape[:-1], -1, len(self.detrend)
        )

    def _mean(self, rows: np.ndarray, unknowns: np.ndarray, axis: int) -> np.ndarray:
        """(4, points), NaN where most of the volumes have no sample."""
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_VOLUMES)).round().astype(int)]
        anatomy = self.scale.anatomy
        poses = Poses.of(unknowns[rows], axis, anatomy.centre, anatomy.radius)
        samples = self.scale.sample(rows, poses, self.cells)
        absent = np.isnan(samples[:, :1])
        held = len(rows) - absent.sum(axis=0, dtype="f4")
        total = samples.sum(axis=0, where=~absent)
        return total / np.where(held > 0.7 * len(rows), held, np.nan)

    def pattern(self, rows: np.ndarray, unknowns: np.ndarray, axis: int) -> np.ndarray:
        """The mean of these volumes, (patches, points), at unit length in each patch."""
        pattern = self._detrended(self._mean(rows, unknowns, axis)[0])
        return pattern / (np.linalg.norm(pattern, axis=1, keepdims=True) + 1e-9)

    def link(
        self, target: np.ndarray, rows: np.ndarray, unknowns: np.ndarray, axis: int
    ) -> Link | None:
        """The rigid change that lays the mean of `rows` on the anchor's `pattern`, `target`."""
        change = np.zeros(unknowns.shape[1])
        for _ in range(MOST_STEPS):
            mean = self._mean(rows, unknowns + change, axis)
            own = self._detrended(mean[0])
            length = np.linalg.norm(own, axis=1, keepdims=True)
            held = np.flatnonzero((length[:, 0] > 0) & np.isfinite(target[:, 0]))
            if len(held) < FEWEST_PATCHES:
                return None
            columns = self._detrended(self.scale.anatomy.jacobian(mean[1:], self.cells, axis, 0))
            own, columns = own[held] / length[held], columns[:, held] / length[held]
            columns -= own * np.einsum("kpi,pi->kp", columns, own)[..., None]
            rho = np.vecdot(own, target[held])
            weights = 1 / (1 + LEAST_UNEXPLAINED - rho**2)
            scores = np.einsum("kpi,pi->kp", columns, target[held]) * weights * rho
            flat = (columns * (np.sqrt(weights) * rho)[:, None]).reshape(6, -1)
            curvature = (flat @ flat.T).astype(float)
            inverse = np.linalg.inv(curvature + (1e-4 * np.trace(curvature) + 1e-12) * np.eye(6))
            step = OVER_RELAXATION * inverse @ scores.sum(axis=1)
            change[HEAD] += step / max(np.abs(step).max() / self.scale.width, 1)
            if np.abs(step).max() < SETTLED * self.scale.width:
                break
        errors = OVERLAP * OVER_RELAXATION * np.linalg.norm(inverse @ scores, axis=1)
        return Link(change[HEAD], errors, float(np.mean(rho**2)))


def choose_patches(
    scale: Scale, anchor: np.ndarray, other: np.ndarray, count: int
) -> list[Patches]:
    """Patches inside the tissue of the group `anchor`, and then some on its outline too."""
    mean, followed = scale.mean(anchor), scale.anatomy.followed
    solid = dilate(erode(is_tissue(mean.ravel()).reshape(mean.shape)))  # without the scalp
    closed = [enclosed(solid, [2 - axis]) for axis in np.flatnonzero(followed).tolist()]
    inside = erode(np.sum(closed, axis=0) >= 2, DEPTH + 1)
    contrast = np.log(np.abs(scale.mean(other)) + np.abs(mean).mean() + 1e-9)
    regions = (contrast, count, inside), (mean, count)
    return [Patches(scale, scale.edge_points(*region)) for region in regions]
