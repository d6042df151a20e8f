"""Find the distortion from two references of opposite phase encoding, from coarse to fine.

The head's point p appears at p + d(p) along the phase axis in the first image A, and at Mp − s·d(p)
in the second, B. M is the head's movement between them, and s the ratio of their readout times.
Signal is conserved, so A(p + d)(1 + d′) = g·B(Mp − s·d)(1 − s·d′), with a gain g.

A movement along the phase axis cannot be told from a constant d, so M has none.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.alignment.field_step import Linearisation, roughness_across, solve_step, to_faces
from dtifit_psd.alignment.poses import rotation_matrices, scaling
from dtifit_psd.alignment.scales import THINNEST
from dtifit_psd.imaging.blur import bridged, gaussian_blur
from dtifit_psd.imaging.resampling import Warp, resample
from dtifit_psd.imaging.subsampling import median, quantiles
from dtifit_psd.imaging.tissue import is_tissue


class Level(NamedTuple):
    """Lengths are shares of the tissue's radius. No cell is smaller than a voxel."""

    cell: float
    blur: float
    most_steps: int
    follows_head: bool


# Tuned on the two real pairs and the planted fields of benchmarks/distortion.py: the levels, α, the
# share of a cell's weight that the local brightness sets, and the field's last blur in cells.
LEVELS = (
    Level(0.2, 0.15, 8, False),
    Level(0.11, 0.08, 6, True),
    Level(0.075, 0.04, 5, True),
    Level(0.038, 0, 5, True),
)
SMOOTHNESS, LOCAL_SHARE, LAST_BLUR = 0.06, 0.8, 0.6
# These are chosen. A slope of the field beyond STEEP is made stiff, and one of 1 would fold it.
STEEP, STEEPEST, STEEP_STIFFNESS = 0.7, 0.95, 1.0
SURROUND, LOCAL_WIDTH = 0.25, 0.2  # of the radius
SETTLED = 0.01  # of the cost
BRIGHTEST = 5.0  # of the 99th percentile


class Distortion(NamedTuple):
    axis: int
    field: np.ndarray  # float32 (2, z, y, x): d in mm, and its slope along the axis
    movement: np.ndarray  # M, 4 × 4

    def warp(self, forms: np.ndarray, scale: float, voxel_size: np.ndarray) -> Warp:
        """Of a volume with these `forms` of its own, that is displaced by `scale` times d."""
        direction = np.zeros(4)
        direction[[self.axis, 3]] = scale / voxel_size[self.axis], scale
        return Warp(forms, self.field, direction)


def _interpolation(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The matrix of linear interpolation between two sets of places; constant beyond the ends."""
    return np.array([np.interp(wanted, known, unit) for unit in np.eye(len(known))], "f4").T


def _regridded(values: np.ndarray, known: list[np.ndarray], wanted: list[np.ndarray]) -> np.ndarray:
    first, second, third = map(_interpolation, known, wanted)
    return np.tensordot(first, second @ (values @ third.T), 1)


def _on_faces(centres: list[np.ndarray], length: float) -> list[np.ndarray]:
    return [np.append(centres[0], centres[0][-1] + length) - length / 2, *centres[1:]]


def _unfolded(field: np.ndarray, steepest: float) -> np.ndarray:
    """Midway between the nearest fields above and below that change by at most so much a cell."""
    if np.abs(np.diff(field, axis=0)).max() <= steepest:
        return field
    ramp = steepest * np.arange(len(field), dtype="f4")[:, None, None]
    both = np.stack([field, -field])
    for _ in ("upwards", "downwards"):
        both = (np.minimum.accumulate(both - ramp, axis=1) + ramp)[:, ::-1]
    return (both[0] - both[1]) / 2


def _tamed(image: np.ndarray) -> np.ndarray:
    """With a mean of 1, and without gaps or wild samples."""
    some = image.ravel()[::7]
    some = some[(some > 0) & np.isfinite(some)]
    image = image.clip(0, BRIGHTEST * float(quantiles(some, 0.99)) if some.size else None)
    image = bridged(image)
    return image / np.float32(image.mean(dtype=float))


class Pair:
    """Two references (z, y, x), which are kept with the phase axis first and tissue near 1."""

    def __init__(
        self, images: list[np.ndarray], voxel_size: np.ndarray, axis: int, readout_ratio: float = 1
    ) -> None:
        self.axis, self.scales = axis, (1.0, -readout_ratio)
        self.order = [axis, *(other for other in (2, 1, 0) if other != axis)]
        self.spacing = voxel_size[self.order]
        self.images = [
            np.ascontiguousarray(_tamed(image).transpose([2 - a for a in self.order]))
            for image in images
        ]
        shape = self.images[0].shape
        self.places = [np.arange(n) * h for n, h in zip(shape, self.spacing, strict=True)]
        mean = (self.images[0] + self.images[1])[::2, ::2, ::2] / 2
        tissue = is_tissue(np.sqrt(mean.ravel())).reshape(mean.shape)  # or fluid would be all of it
        typical = np.float32(median(mean[tissue]))
        self.images = [image / typical for image in self.images]
        points = 2 * np.argwhere(tissue) * self.spacing
        self.centre = points.mean(axis=0)
        self.radius = max(float(np.sqrt(points.var(axis=0).sum())), self.spacing.min())
        self.bounds = points.min(axis=0), points.max(axis=0)

    def cells(self, level: Level) -> list[np.ndarray]:
        """The places of a level's cells along each axis, round the tissue."""
        cells, air = [], SURROUND * self.radius
        for places, low, high in zip(self.places, *self.bounds, strict=True):
            kept = places[(places >= low - air) & (places <= high + air)]
            count = max(round(np.ptp(kept) / (level.cell * self.radius)) + 1, THINNEST // 2)
            cells.append(np.linspace(kept[0], kept[-1], min(count, len(kept))))
        return cells

    def movement(self, unknowns: np.ndarray) -> np.ndarray:
        """4 × 4, in this order of axes, from two shifts and three turns in mm at the radius."""
        movement = np.eye(4)
        movement[:3, :3] = turn = rotation_matrices(unknowns[2:5] / self.radius)
        movement[:3, 3] = np.append(0, unknowns[:2]) + self.centre - turn @ self.centre
        return movement


class State(NamedTuple):
    field: np.ndarray  # on the faces
    unknowns: np.ndarray  # those of `Pair.movement`, and ln g
    corrected: list[np.ndarray]  # NaN outside the view
    cost: float


class FieldFit:
    """The pair at one level."""

    def __init__(self, pair: Pair, level: Level) -> None:
        self.pair, self.level, self.cells = pair, level, pair.cells(level)
        spacings = zip(self.cells, pair.spacing, strict=True)
        self.spacing = np.array([c[1] - c[0] if len(c) > 1 else h for c, h in spacings])
        self.length = float(self.spacing[0])
        self.faces = _on_faces(self.cells, self.length)
        against_aliasing = np.sqrt((self.spacing**2 - pair.spacing**2).clip(0) / 12)
        widths = (np.hypot(level.blur * pair.radius, against_aliasing) / pair.spacing)[::-1]
        blurred = (gaussian_blur(image, widths, reach=3) for image in pair.images)
        self.images = [_regridded(image, pair.places, self.cells) for image in blurred]
        widths = (LOCAL_WIDTH * pair.radius / self.spacing)[::-1]
        brightness = gaussian_blur((self.images[0] + self.images[1]) / 2, widths, reach=2.5)
        self.weights = (LOCAL_SHARE * brightness + 1 - LOCAL_SHARE) ** -2
        self.across = SMOOTHNESS / self.spacing[1:] ** 2
        self.steepest = 1 / float(max(np.abs(pair.scales)))

    def _correct(self, number: int, field: np.ndarray, movement: np.ndarray) -> np.ndarray:
        to_mm = scaling(self.spacing, np.array([cells[0] for cells in self.cells]))
        x_first = np.ix_([2, 1, 0, 3], [2, 1, 0, 3])
        forms = Warp.affine((np.linalg.inv(to_mm) @ movement @ to_mm)[x_first]).forms
        image, scale = self.images[number].copy(), self.pair.scales[number] / self.length
        resample(image, Warp(forms, field, np.array([0, 0, scale, scale])))
        return image

    def state(self, field: np.ndarray, unknowns: np.ndarray) -> State:
        field = _unfolded(field, STEEPEST * self.steepest * self.length)
        in_cells = np.stack([(field[1:] + field[:-1]) / 2, np.diff(field, axis=0)])
        first = self._correct(0, in_cells, np.eye(4))
        second = self._correct(1, in_cells, self.pair.movement(unknowns))
        second *= float(np.exp(unknowns[-1]))
        slope = np.abs(in_cells[1]) / self.length
        excess = (slope - STEEP * self.steepest).clip(0)
        cost = np.vdot(self.weights, np.nan_to_num(first - second) ** 2)
        cost += SMOOTHNESS * np.vdot(slope, slope) + STEEP_STIFFNESS * np.vdot(excess, excess)
        cost += np.vdot(field, roughness_across(field, self.across))
        return State(field, unknowns, [first, second], float(cost))

    def _head_slopes(self, image: np.ndarray) -> np.ndarray:
        """How the second image changes with each of the `State.unknowns`."""
        pair, is_followed = self.pair, np.array(self.pair.images[0].shape) >= THINNEST
        slopes = [
            np.gradient(image, float(h), axis=a) if is_followed[a] else 0 * image
            for a, h in enumerate(self.spacing)
        ]
        places = (
            np.float32((c - m) / pair.radius) for c, m in zip(self.cells, pair.centre, strict=True)
        )
        arms = np.meshgrid(*places, indexing="ij", sparse=True)
        turns = (
            (arms[i] * slopes[j] - arms[j] * slopes[i]) * (is_followed[i] & is_followed[j])
            for i, j in ((1, 2), (2, 0), (0, 1))
        )
        return np.array([*slopes[1:], *turns, image])

    def _linearise(self, state: State) -> Linearisation:
        in_view = np.isfinite(state.corrected[0] + state.corrected[1])
        either = np.nan_to_num(np.fmax(*state.corrected))
        first, second = (np.where(in_view, image, either) for image in state.corrected)
        slope, scale = np.diff(state.field, axis=0) / self.length, self.pair.scales[1]
        density = (first / (1 + slope) - scale * second / (1 + scale * slope)).clip(0)
        excess = 1 - STEEP * self.steepest / np.abs(slope).clip(STEEP * self.steepest)
        stiffness = (SMOOTHNESS + STEEP_STIFFNESS * excess) / self.length**2
        further = np.zeros((0, *first.shape), np.float32)
        if self.level.follows_head:
            further = -self._head_slopes((first + second) / 2)
        density = to_faces(density) / (2 * self.length)
        return Linearisation(first - second, self.weights * in_view, density, stiffness, further)

    def descend(self, state: State) -> State:
        for _ in range(self.level.most_steps):
            step, further = solve_step(state.field, self._linearise(state), self.across)
            further = further if len(further) else np.zeros(len(state.unknowns))
            trials = (
                self.state(state.field + share * step, state.unknowns + share * further)
                for share in (1, 0.4, 0.15)
            )
            last, state = state, next((each for each in trials if each.cost < state.cost), state)
            if state.cost >= (1 - SETTLED) * last.cost:
                break
        return state


class FieldSearch:
    """Goes through the `LEVELS`, as far as it is asked to."""

    def __init__(self, pair: Pair) -> None:
        self.pair, self.levels_done, self.fit = pair, 1, FieldFit(pair, LEVELS[0])
        still = np.zeros([len(places) for places in self.fit.faces], np.float32)
        self.state = self.fit.descend(self.fit.state(still, np.zeros(6)))

    def refine(self, levels: int = len(LEVELS)) -> "FieldSearch":
        for level in LEVELS[self.levels_done : levels]:
            coarser, self.fit = self.fit, FieldFit(self.pair, level)
            field = _regridded(self.state.field, coarser.faces, self.fit.faces)
            self.state = self.fit.descend(self.fit.state(field, self.state.unknowns))
            self.levels_done += 1
        return self

    def distortion(self) -> Distortion:
        """On the scan's own grid and axes."""
        pair, length = self.pair, float(self.pair.spacing[0])
        field = gaussian_blur(self.state.field, np.full(3, LAST_BLUR))
        field = _regridded(field, self.fit.faces, _on_faces(pair.places, length))
        in_voxels = np.stack([(field[1:] + field[:-1]) / 2, np.diff(field, axis=0) / length])
        stored = in_voxels.transpose(0, *(1 + pair.order.index(axis) for axis in (2, 1, 0)))
        back = [*np.argsort(pair.order), 3]
        movement = pair.movement(self.state.unknowns)[np.ix_(back, back)]
        return Distortion(pair.axis, np.ascontiguousarray(stored), movement)
