"""Compare the reference volumes of joined series, in brightness, polarity and position."""

import numpy as np

from dtifit_psd.alignment.acquisition import Acquisition
from dtifit_psd.alignment.coarse import CoarseSeries
from dtifit_psd.alignment.motion import LEAST_USUAL_CORRELATION
from dtifit_psd.alignment.registration import register
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.blur import gaussian_blur
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.interpolation import trilinear
from dtifit_psd.imaging.tissue import is_tissue
from dtifit_psd.io.image import Image
from dtifit_psd.io.streaming import scaled
from dtifit_psd.notes import Notes, Remedy
from dtifit_psd.pipeline.pairs.polarity import first_references, reversal_among

# These are all chosen.
SAME_BRIGHTNESS = 0.05  # relative; at b = 1000 s/mm², that much changes MD by about 7%
SAME_POSITION = 0.5  # voxels, as the root mean square over the tissue
SAME_SHAPE = 0.15  # the relative difference that may be left once both are taken out
BRIGHTEST = 1e25  # so that sums stay within float32
SMOOTHING = 1.5  # voxels
MOST_VOXELS = 20_000
EXPLAINED = 0.8  # a movement must leave less than this share of the difference; else it is noise

RESCALE = Remedy("scale the series alike, as MRtrix3's dwicat does")
REALIGN = Remedy("pass --align", "--align", True)
FIT_APART = Remedy("fit each alone")


@np.errstate(all="ignore")
def _compare(first: np.ndarray, other: np.ndarray, size: np.ndarray) -> tuple[float, float, bool]:
    """`other`'s gain, how far it moved rigidly in mm (0 if hardly), and whether it is deformed."""
    tissue = np.flatnonzero(is_tissue(first.ravel()) & (first.ravel() > 0))
    tissue = tissue[:: len(tissue) // MOST_VOXELS + 1]
    voxels, target = np.array(np.unravel_index(tissue, first.shape)[::-1]), first.take(tissue)

    def match(shifts: np.ndarray) -> tuple[float, float]:
        values = trilinear(other.take, other.shape[::-1], voxels + shifts / size[:, None])
        gain = max(values.sum(dtype=float) / target.sum(dtype=float), 1e-12)
        return gain, float(np.std(values / gain - target) / target.mean())

    gain, misfit = match(np.zeros(1))
    grid = Grid(first.shape[::-1], np.diag([*size, 1]), oriented=True)
    coarse = CoarseSeries(grid, 2)
    for row, volume in enumerate((first, other / np.float32(gain))):
        coarse.add(row, volume)
    coarse.normalise(1, 0)
    if not (found := register(coarse, Acquisition.of_references(2))):
        return gain, 0.0, misfit > SAME_SHAPE
    shifts = found.poses.relative_to(0).displacements(voxels * size[:, None])[1]
    has_anatomy = found.correlation.min() >= LEAST_USUAL_CORRELATION
    if not (has_anatomy and (aligned := match(shifts))[1] < EXPLAINED * misfit):
        return gain, 0.0, misfit > SAME_SHAPE
    distance = float(np.sqrt(np.square(shifts).sum(axis=0).mean()))
    moved = distance > SAME_POSITION * np.median(size)
    return aligned[0], distance if moved else 0.0, aligned[1] > SAME_SHAPE


class ReferenceComparison:
    """Keeps the first reference volume of each series as the volumes stream by."""

    def __init__(self, joined: Image, table: GradientTable, is_aligned: bool = False) -> None:
        self.joined, self.table, self.is_aligned = joined, table, is_aligned
        self.volumes: dict[int, np.ndarray] = {}
        self.series_of_row = {row: n for n, row in first_references(joined, table).items()}
        self.in_use = np.unique(joined.series_of(table.used)).tolist()

    def watch(self, row: int, volume: np.ndarray) -> None:
        if row in self.series_of_row:
            values = scaled(self.joined, volume).astype(float).reshape(self.joined.grid.shape[::-1])
            values = np.where(np.isfinite(values), values.clip(0, BRIGHTEST), np.nan)
            if (values > 0).any():
                self.volumes[self.series_of_row[row]] = values.astype(np.float32)

    def _reversed_series(self, notes: Notes) -> list[int]:
        """Warn of those that are joined to their opposites without being corrected."""
        found = reversal_among(self.joined, self.table, self.volumes, None, notes)
        numbers = np.flatnonzero(found.scales < 0).tolist() if found else []
        for number in numbers:
            text = (
                "its phase encoding is opposite to that of "
                f"{self.joined.series[min(self.volumes)].path}, so the two are distorted opposite "
                "ways, which blurs the maps"
            )
            path = self.joined.series[number].path
            notes.about_scan("reversed-pair", path, text, REALIGN, FIT_APART)
        return numbers

    def report(self, notes: Notes) -> bool:
        """Warn of each series that differs from the first one with a reference.

        Returns whether any differs in brightness.
        """
        paths, size = [image.path for image in self.joined.series], self.joined.grid.voxel_size
        for number in sorted(set(self.in_use) - set(self.volumes)):
            text = "it has no reference volume, so its brightness and position were not compared"
            notes.repair(f"{paths[number]}: {text}", warn=False)
        opposite = [] if self.is_aligned else self._reversed_series(notes)
        if len(self.volumes) < 2:
            return False
        smooth = {
            number: np.nan_to_num(gaussian_blur(volume, np.full(3, SMOOTHING)))
            for number, volume in self.volumes.items()
        }
        first, *others = smooth
        gains_differ = False
        for number in others:
            gain, distance, deformed = _compare(smooth[first], smooth[number], size)
            if max(gain, 1 / gain) > 1 + SAME_BRIGHTNESS:
                gains_differ = True
                text = f"its reference is {gain:.2f} times as bright as that of {paths[first]}"
                text += ", which biases diffusivities"
                notes.about_scan("unequal-gain", paths[number], text, RESCALE, FIT_APART)
            if (distance or deformed) and number not in opposite:
                how = f"by about {distance:.1f} mm" if distance else "in a way that is not rigid"
                text = f"its reference differs in position from that of {paths[first]}, {how}"
                notes.about_scan("series-moved", paths[number], text, REALIGN, FIT_APART)
        return gains_differ
