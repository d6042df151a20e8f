"""Compare the reference volumes of joined series, in brightness and in position."""

import numpy as np

from dtifit_psd.io.image import Image
from dtifit_psd.io.streaming import scaled
from dtifit_psd.model.gradients import GradientTable
from dtifit_psd.notes import Notes

SAME_BRIGHTNESS = 0.05  # relative; at b = 1000 s/mm², that much changes MD by about 7%
SAME_POSITION = 0.5  # voxels, as the root mean square over the tissue
BRIGHTEST = 1e25  # so that sums stay within float32
THINNEST = 6  # voxels, along an axis on which a movement can be seen
MOST_POINTS, STEPS = 20_000, 12
EXPLAINED = 0.8  # a movement must leave less than this share of the difference; else it is noise


def _tissue(volume: np.ndarray) -> np.ndarray:
    return volume > volume.mean() / 2


def _rigid_fit(first: np.ndarray, other: np.ndarray, voxel_size: np.ndarray) -> tuple[float, float]:
    """How far the object in `other` has moved, in mm, and how bright it is relative to `first`.

    Gauss-Newton on a rigid movement and a gain, from the shift between the centres of mass.
    """
    from scipy import ndimage
    from scipy.spatial.transform import Rotation

    first, other = (ndimage.gaussian_filter(v, 1.5, mode="nearest") for v in (first, other))
    points = np.argwhere(_tissue(first))
    points = points[:: len(points) // MOST_POINTS + 1]
    target, centre = first[tuple(points.T)].astype(float), points.mean(axis=0)
    position = (points - centre) * voxel_size

    def sample(volume: np.ndarray, millimetres: np.ndarray) -> np.ndarray:
        voxels = (millimetres / voxel_size + centre).T
        return ndimage.map_coordinates(volume, voxels, float, order=1, mode="nearest")

    def misfit(moved: np.ndarray) -> tuple[np.ndarray, float]:
        values = sample(other, moved)
        gain = max(values.sum() / target.sum(), 1e-12)
        return values / gain - target, gain

    steps = np.diag(voxel_size) / 2
    slopes = np.stack([sample(first, position + s) - sample(first, position - s) for s in steps], 1)
    slopes /= voxel_size
    radius = max(np.sqrt((position**2).sum(axis=1).mean()), voxel_size.min())
    jacobian = np.column_stack([slopes, np.cross(position, slopes) / radius, target])
    jacobian[:, -1] /= radius
    # A thin slab shows neither a shift across it nor a tilt.
    thick = np.array(first.shape) >= THINNEST
    jacobian[:, :6] *= [*thick, *(np.delete(thick, axis).all() for axis in range(3))]
    solve = np.linalg.pinv(jacobian, rcond=0.02)

    centres = [np.array(ndimage.center_of_mass(v * _tissue(v))) for v in (first, other)]
    best = position
    for shift in (np.zeros(3), (centres[1] - centres[0]) * voxel_size * thick):
        moved = position + shift
        for _ in range(STEPS):
            update, middle = -solve @ misfit(moved)[0], moved.mean(axis=0)
            turn = Rotation.from_rotvec(update[3:6] / radius)
            moved = turn.apply(moved - middle) + middle + update[:3]
        best = min(best, moved, key=lambda candidate: misfit(candidate)[0].std())
    if misfit(best)[0].std() >= EXPLAINED * misfit(position)[0].std():
        best = position
    return float(np.sqrt(((best - position) ** 2).sum(axis=1).mean())), misfit(best)[1]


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
            shaped = (
                values.astype(float)
                .clip(0, BRIGHTEST)
                .astype(np.float32)
                .reshape(self.joined.grid.shape, order="F")
            )
            self.volumes[self.series_of_row[row]] = shaped

    def report(self, notes: Notes) -> None:
        """Warn of each series that differs from the first one with a reference."""
        paths, size = [image.path for image in self.joined.series], self.joined.grid.voxel_size
        usable = [number for number, volume in self.volumes.items() if volume.any()]
        for number in self.in_use if len(self.in_use) > 1 else ():
            if number not in usable:
                text = (
                    "it has no reference volume, so its brightness and position were not compared"
                )
                notes.repair(f"{paths[number]}: {text}", warn=False)
        for number in usable[1:]:
            distance, gain = _rigid_fit(self.volumes[usable[0]], self.volumes[number], size)
            if max(gain, 1 / gain) > 1 + SAME_BRIGHTNESS:
                notes.warn(
                    f"{paths[number]}: its reference is {gain:.2f} times as bright as that of "
                    f"{paths[usable[0]]}, which biases diffusivities. Scale the series alike, as "
                    "MRtrix3's dwicat does, or fit each alone"
                )
            if distance > SAME_POSITION * np.median(size):
                notes.warn(
                    f"{paths[number]}: its reference differs in position from that of "
                    f"{paths[usable[0]]}, by about {distance:.1f} mm. Correct the series for "
                    "motion and distortion together, as FSL's eddy does, or fit each alone"
                )
