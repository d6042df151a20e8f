"""Affine registration of coarse volumes, by Gauss-Newton steps. `points` defines a pose."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.alignment.points import Points

# Widths of Gaussians, in cells. Their difference keeps edges, which move with the head, and loses
# the broad patterns of white matter, which change with the gradient's direction.
NARROW, WIDE = 0.7, 1.2
FAR = 0.4  # cells; a volume further off than this would blur the template
MOST_REALIGNED = 12  # volumes; enough for a template
LONGEST_STEP = 1.0  # cells
ROUGHLY, CLOSELY = 0.2, 0.03  # cells; a shorter step ends the first and the second stage
MOST_STEPS = 12
# Of the mean information. It keeps what the outline of a round head cannot show near zero.
ROUGH_PRIOR, FINE_PRIOR = 0.02, 1e-3
OUTLYING = 3.0  # standard deviations at which a sample has half its weight
# Correlations with the template, under which a volume, or its whole shell, is not located. That
# happens in noise, and at b-values so high that each direction shows different tracts.
LEAST_CORRELATION, LEAST_MEDIAN_CORRELATION = 0.5, 0.65
MOST_TRAVEL = 1.2  # cells; edges that travel further from a still outline are following tracts
FAIR_CORRELATION, CLEAR_CORRELATION = 0.75, 0.92
MISMATCH = 4.0  # times a clear shell's usual 1 − correlation
MOST_DISTORTION = 0.12  # no eddy current stretches a volume more, but a failed search does
MOST_LOST = 0.25  # of a shell
CONTRAST_BIAS = 1.4  # cells, on the turn of a volume that is nothing like the template
TINY = 1e-20


@dataclass(frozen=True)
class AlignedShell:
    poses: np.ndarray  # (volumes, 3, 4), against `template`
    errors: np.ndarray  # their standard errors; infinite for a volume that was not located
    template: np.ndarray  # (z, y, x): the mean of the volumes' edges, in the most usual position
    mismatched: np.ndarray  # for each volume, whether its image is unlike the clear rest


def _solve(
    points: Points, information: np.ndarray, gradients: np.ndarray, poses: np.ndarray, prior: float
) -> np.ndarray:
    """Steps (volumes, 3, 4), from normal matrices and each patch's gradient of the cost."""
    entries = information.shape[-1]
    ridge = prior * np.trace(information, axis1=1, axis2=2)[:, None] / entries + TINY
    gradient = gradients.sum(axis=2) + ridge * poses[:, points.free]
    normal = information + ridge[..., None] * np.eye(entries)
    steps = np.zeros_like(poses)
    steps[:, points.free] = -np.linalg.solve(normal, gradient[..., None])[..., 0]
    lengths = np.abs(steps).max(axis=(1, 2), keepdims=True) / points.cell_width
    return steps / np.maximum(lengths / LONGEST_STEP, 1)


def _standard_errors(points: Points, information: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """From how far the patches disagree, so that they cover contrast as well as noise."""
    values, vectors = np.linalg.eigh(information)
    values = np.maximum(values, 1e-3 * values[:, -1:].clip(0) + TINY)
    errors = np.zeros((len(gradients), 3, 4))
    errors[:, points.free] = np.linalg.norm(
        vectors / values[:, None] @ vectors.mT @ gradients, axis=2
    )
    return errors


def _matched(
    values: np.ndarray, template: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's departure from the template, in its units, and its correlation with it."""
    total = weights.sum(axis=1, keepdims=True) + TINY
    template = template - (weights @ template)[:, None] / total
    values = values - np.vecdot(weights, values)[:, None] / total
    shared = np.vecdot(weights * template, values)
    own, theirs = (np.vecdot(weights * x, x) + TINY for x in (values, template))
    correlation = shared / np.sqrt(own) / np.sqrt(theirs)
    gain = np.maximum(correlation, LEAST_CORRELATION / 2) * np.sqrt(own) / np.sqrt(theirs)
    return values / gain[:, None] - template, correlation


def _weights(residuals: np.ndarray) -> np.ndarray:
    """Low for outlying samples, and where all volumes scatter, which is anisotropic tissue."""
    squares = residuals**2
    squares /= squares.mean(axis=1, keepdims=True) + TINY
    scatter = squares.mean(axis=0) + 0.5 + 6 / len(squares)  # few volumes say little about it
    squares /= scatter
    return 1 / (scatter * (1 + squares / (OUTLYING**2 * squares.mean() + TINY)))


@dataclass
class _Registration:
    poses: np.ndarray
    weights: np.ndarray  # (volumes, points)
    gradients: np.ndarray  # (volumes, free entries, patches)
    correlation: np.ndarray
    travel: np.ndarray  # mm, of a volume that started at rest; else 0


def _register(
    points: Points,
    volumes: np.ndarray,
    template: np.ndarray,
    start: np.ndarray,
    settled: float,
    prior: float,
) -> _Registration:
    target, jacobian = points.values(template), points.jacobian(template)
    poses, moving = start.copy(), np.arange(len(volumes))
    residuals, weights, inside = np.ones((3, len(volumes), len(target)), np.float32)
    gradients = np.zeros((len(volumes), len(jacobian), len(points.patch_sizes)))
    correlation = np.zeros(len(volumes))
    for _ in range(MOST_STEPS):
        values, inside[moving] = points.sample(volumes, moving, poses[moving])
        residuals[moving], correlation[moving] = _matched(values, target, weights[moving])
        weights = inside * _weights(residuals)
        weighted = weights[moving, None] * jacobian
        information = (weighted @ jacobian.T).astype(float)
        gradients[moving] = points.sum_by_patch(weighted * residuals[moving, None])
        steps = _solve(points, information, gradients[moving], poses[moving], prior)
        poses[moving] += steps
        moving = moving[np.abs(steps).max(axis=(1, 2)) > settled * points.cell_width]
        if not moving.size:
            break
    travel = np.where(start.any(axis=(1, 2)), 0, np.abs(poses).max(axis=(1, 2)))
    return _Registration(poses, weights, gradients, correlation, travel)


def _half_templates(points: Points, edges: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """Two means (2, z, y, x) of different volumes, with those that lie far off realigned."""
    far = np.abs(poses).max(axis=(1, 2)) > 0
    chosen = np.arange(len(edges))
    if far.sum() > MOST_REALIGNED:
        chosen = np.linspace(0, len(edges) - 1, MOST_REALIGNED).round().astype(int)
    members, far = edges[chosen], far[chosen]
    if far.any():
        members[far] = points.realigned(edges, chosen[far], poses[chosen[far]])
    return np.array([members[::2].mean(axis=0), members[1::2].mean(axis=0)])


def _errors(points: Points, halves: np.ndarray, found: _Registration) -> np.ndarray:
    """Noise in a template looks like information. Only what its two halves share really is."""
    first, second = (points.jacobian(half) for half in halves)
    shared = ((found.weights[:, None] * first) @ second.T).astype(float)
    errors = _standard_errors(points, (shared + shared.mT) / 2, found.gradients)
    # Tracts that light up in turn can turn all patches one way, unchecked by a round outline.
    contrast = CONTRAST_BIAS * (1 - found.correlation**2) ** 2 * points.cell_width
    errors[..., :3] = np.hypot(errors[..., :3], contrast[:, None, None] * points.free[:, :3])
    linear = found.poses[..., :3]
    distortion = np.abs(linear + linear.mT).max(axis=(1, 2)) / (2 * points.radius)
    # Wider filters remove noise but not contrast, so they must give a higher correlation.
    correlation = 1 - points.scale * (1 - found.correlation)
    lost = (correlation < LEAST_CORRELATION) | (distortion > MOST_DISTORTION)
    lost |= found.travel > MOST_TRAVEL * points.cell_width
    # A volume that really moved matches as well as the rest, once it is brought back.
    lost |= (correlation < FAIR_CORRELATION) & (1 - correlation > 1.5 * np.median(1 - correlation))
    # If many are lost, those that seem found have only met the template by chance.
    hopeless = lost.sum() > max(MOST_LOST * len(lost), 1)
    errors[lost | hopeless | (np.median(correlation) < LEAST_MEDIAN_CORRELATION)] = np.inf
    return errors


def align_shell(points: Points, volumes: np.ndarray) -> AlignedShell:
    """Align volumes of one contrast with each other: first their outlines, then their edges."""
    outlines = points.blurred(volumes, WIDE)
    edges = points.blurred(volumes, NARROW)
    edges -= outlines
    poses = np.zeros((len(volumes), 3, 4))
    if len(volumes) == 1:
        return AlignedShell(poses, poses, edges[0], np.zeros(1, bool))
    poses = _register(points, outlines, outlines.mean(axis=0), poses, ROUGHLY, ROUGH_PRIOR).poses

    # Outlines feel the contrast too, so small poses are dropped rather than built upon.
    apart = np.abs(poses[:, None] - poses).max(axis=(2, 3))
    near = apart[apart.sum(axis=1).argmin()] < FAR * points.cell_width
    poses -= poses[near].mean(axis=0)
    poses[near] = 0
    halves = _half_templates(points, edges, poses)
    template = halves.mean(axis=0)
    found = _register(points, edges, template, poses, CLOSELY, FINE_PRIOR)
    errors = _errors(points, halves, found)
    usual = np.median(found.correlation)
    mismatched = np.isinf(errors[:, 0, 0]) & (1 - found.correlation > MISMATCH * (1 - usual))
    mismatched &= (usual > CLEAR_CORRELATION) & (found.correlation != 0)  # blank is only missing
    return AlignedShell(found.poses, errors, template, mismatched)


def align_pair(points: Points, volume: np.ndarray, template: np.ndarray) -> np.ndarray:
    """The pose of one smooth volume against another of its contrast, which may lie far off."""
    pair, pose = np.array([volume, template]), np.zeros((1, 3, 4))
    for width, prior in ((4 * WIDE, ROUGH_PRIOR), (WIDE, FINE_PRIOR), (0, 0.1 * FINE_PRIOR)):
        moving, fixed = points.blurred(pair, width)
        pose = _register(points, moving[None], fixed, pose, CLOSELY, prior).poses
    return pose[0]


class ShellLink:
    """Compares one shell's template with the anchor shell's.

    Their contrasts differ, and even reverse in fluid, so each patch has its own gain and offset.
    """

    def __init__(self, points: Points, template: np.ndarray, anchor: np.ndarray) -> None:
        self.points, self.template = points, template
        self.target = self._centred(points.values(anchor))
        self.energy = points.sum_by_patch(self.target**2) + TINY
        self.jacobian = self._beyond_target(points.jacobian(anchor))[0]

    def _centred(self, values: np.ndarray) -> np.ndarray:
        means = self.points.sum_by_patch(values) / self.points.patch_sizes
        return values - self.points.spread_over_patches(means)

    def _beyond_target(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a gain and an offset in each patch leave of `values`, and those gains."""
        gains = self.points.sum_by_patch(values * self.target) / self.energy
        return self._centred(values) - self.points.spread_over_patches(gains) * self.target, gains

    def _compare(self, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, _ = self.points.sample(self.template[None], np.zeros(1, int), pose[None])
        residuals, gains = self._beyond_target(values[0])
        return residuals, gains, self.points.sum_by_patch(residuals**2)

    def mismatch(self, pose: np.ndarray) -> float:
        """The share of the template's edges that the anchor's do not explain, from 0 to 1."""
        _, gains, left = self._compare(pose)
        share = (left + TINY) / (left + gains**2 * self.energy + TINY)
        return float(np.average(share, weights=self.energy))

    def best_pose(self) -> np.ndarray:
        points, pose = self.points, np.zeros((1, 3, 4))
        for _ in range(MOST_STEPS):
            residuals, gains, left = self._compare(pose[0])
            variance = left / np.maximum(points.patch_sizes - 2, 1)
            precision = 1 / (variance + 0.1 * variance.mean() + TINY)
            weights = points.spread_over_patches(gains**2 * precision)
            information = (weights * self.jacobian) @ self.jacobian.T
            gradients = points.sum_by_patch(self.jacobian * residuals) * gains * precision
            step = _solve(points, information[None], gradients[None], pose, FINE_PRIOR)
            pose += step
            if np.abs(step).max() < CLOSELY * points.cell_width:
                break
        return pose[0]
