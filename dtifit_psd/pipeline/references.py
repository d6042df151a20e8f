"""Compare the reference volumes of joined series, in brightness and in position."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.io.image import Image
from dtifit_psd.io.streaming import scaled
from dtifit_psd.notes import Notes

SAME_BRIGHTNESS = 0.05  # relative; at b = 1000 s/mm², that much changes MD by about 7%
SAME_POSITION = 0.5  # voxels, as the root mean square over the tissue
SAME_SHAPE = 0.15  # the relative difference that may be left once both are taken out
BRIGHTEST = 1e25  # so that sums stay within float32
SMOOTHING = 1.5  # voxels
THINNEST = 6  # voxels, along an axis on which a movement can be seen
MOST_POINTS, STEPS = 20_000, 12
EXPLAINED = 0.8  # a movement must leave less than this share of the difference; else it is noise


def _tissue(volume: np.ndarray) -> np.ndarray:
    return volume > volume.mean() / 2


def _centre_of_mass(volume: np.ndarray) -> np.ndarray:
    return np.array(ndimage.center_of_mass(volume * _tissue(volume)))


@dataclass(frozen=True)
class _Match:
    """Where the first reference's points lie in another, and how well the two then agree."""

    points: np.ndarray  # (N, 3), in mm
    gain: float
    residuals: np.ndarray  # relative to the tissue's mean

    @property
    def misfit(self) -> float:
        return float(self.residuals.std())


class _Registration:
    """Fits a rigid movement and a gain to other volumes, by Gauss-Newton steps."""

    def __init__(self, first: np.ndarray, voxel_size: np.ndarray) -> None:
        self.voxel_size, self.centre = voxel_size, _centre_of_mass(first)
        voxels = np.argwhere(_tissue(first))
        self.points = voxels[:: len(voxels) // MOST_POINTS + 1] * voxel_size
        self.target = self._sample(first, self.points)
        differences = [
            self._sample(first, self.points + half) - self._sample(first, self.points - half)
            for half in np.diag(voxel_size) / 2
        ]
        slopes = np.transpose(differences) / voxel_size
        arms = self.points - self.points.mean(axis=0)
        self.radius = max(_root_mean_square(arms), voxel_size.min())
        # A thin slab shows neither a shift across it nor a tilt.
        self.can_shift = np.array(first.shape) >= THINNEST
        can_turn = [np.delete(self.can_shift, axis).all() for axis in range(3)]
        turning = np.cross(arms, slopes) * can_turn / self.radius
        jacobian = np.column_stack([slopes * self.can_shift, turning, self.target / self.radius])
        self.inverse = np.linalg.pinv(jacobian / self.target.mean(), rcond=0.02)

    def _sample(self, volume: np.ndarray, points: np.ndarray) -> np.ndarray:
        voxels = (points / self.voxel_size).T
        return ndimage.map_coordinates(volume, voxels, float, order=1, mode="nearest")

    def _match(self, volume: np.ndarray, points: np.ndarray) -> _Match:
        values = self._sample(volume, points)
        gain = max(values.sum() / self.target.sum(), 1e-12)
        return _Match(points, gain, (values / gain - self.target) / self.target.mean())

    def _refine(self, volume: np.ndarray, match: _Match) -> _Match:
        for _ in range(STEPS):
            step, middle = -self.inverse @ match.residuals, match.points.mean(axis=0)
            turn = Rotation.from_rotvec(step[3:6] / self.radius)
            match = self._match(volume, turn.apply(match.points - middle) + middle + step[:3])
        return match

    def find(self, volume: np.ndarray) -> _Match:
        """Starts both from no movement and from the shift between the centres of mass."""
        shift = (_centre_of_mass(volume) - self.centre) * self.voxel_size * self.can_shift
        still, shifted = (self._match(volume, self.points + start) for start in (0, shift))
        best = min((self._refine(volume, m) for m in (still, shifted)), key=lambda m: m.misfit)
        return best if best.misfit < EXPLAINED * still.misfit else still


def _root_mean_square(vectors: np.ndarray) -> float:
    return float(np.sqrt((vectors**2).sum(axis=1).mean()))


class ReferenceComparison:
    """Keeps the first reference volume of each series as the volumes stream by."""

    def __init__(self, joined: Image, table: GradientTable) -> None:
        self.joined = joined
        self.volumes: dict[int, np.ndarray] = {}
        ends = np.cumsum([image.volumes for image in joined.series])
        rows = np.flatnonzero(table.reference)
        series, first = np.unique(
            np.searchsorted(ends, table.used[rows], "right"), return_index=True
        )
        self.series_of_row = dict(zip(rows[first].tolist(), series.tolist(), strict=True))
        self.in_use = np.unique(np.searchsorted(ends, table.used, "right")).tolist()

    def watch(self, row: int, volume: np.ndarray) -> None:
        if row in self.series_of_row:
            values = np.nan_to_num(scaled(self.joined, volume), posinf=0, neginf=0)
            values = values.astype(float).clip(0, BRIGHTEST).reshape(self.joined.grid.shape[::-1])
            smooth = ndimage.gaussian_filter(values.T, SMOOTHING, output=np.float32, mode="nearest")
            if smooth.any():
                self.volumes[self.series_of_row[row]] = smooth

    def report(self, notes: Notes) -> bool:
        """Warn of each series that differs from the first one with a reference.

        Returns whether any differs in brightness.
        """
        paths, size = [image.path for image in self.joined.series], self.joined.grid.voxel_size
        for number in sorted(set(self.in_use) - set(self.volumes)):
            text = "it has no reference volume, so its brightness and position were not compared"
            notes.repair(f"{paths[number]}: {text}", warn=False)
        if len(self.volumes) < 2:
            return False
        first, *others = self.volumes
        registration = _Registration(self.volumes[first], size)
        gains_differ = False
        for number in others:
            match = registration.find(self.volumes[number])
            if max(match.gain, 1 / match.gain) > 1 + SAME_BRIGHTNESS:
                gains_differ = True
                notes.warn(
                    f"{paths[number]}: its reference is {match.gain:.2f} times as bright as that "
                    f"of {paths[first]}, which biases diffusivities. Scale the series alike, as "
                    "MRtrix3's dwicat does, or fit each alone"
                )
            distance = _root_mean_square(match.points - registration.points)
            moved = distance > SAME_POSITION * np.median(size)
            if moved or match.misfit > SAME_SHAPE:
                how = f"by about {distance:.1f} mm" if moved else "in a way that is not rigid"
                notes.warn(
                    f"{paths[number]}: its reference differs in position from that of "
                    f"{paths[first]}, {how}. Correct the series for motion and distortion "
                    "together, as FSL's eddy does, or fit each alone"
                )
        return gains_differ
