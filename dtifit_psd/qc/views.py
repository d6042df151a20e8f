"""What the report's pictures need of a scan's samples, gathered during the fit."""

from dataclasses import dataclass, replace

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.design import Design, build_design
from dtifit_psd.io.streaming import scaled
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.pipeline.chunks import Fitted, Job, Voxels
from dtifit_psd.pipeline.parallel import fit_in_chunks
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.qc.measurements import Measurements
from dtifit_psd.qc.planes import STRIP, Planes


@dataclass(frozen=True)
class ShownSlice:
    """One slice of one volume, over the voxels numbered `index` in the grid."""

    volume: int  # in the image
    place: int  # along the third axis
    index: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray


class PicturedMeasurements(Measurements):
    """Also keeps pictures of the scan itself. Only the slices that are shown are fitted again."""

    planes: Planes
    worst_slice: ShownSlice | None
    snr_rows: np.ndarray | None  # (1, voxels), filled in within the slices of a strip

    def __init__(self, scan: Scan, design: Design) -> None:
        super().__init__(scan, design)
        self._sums = np.zeros((2, scan.image.grid.size), np.float32)  # weighted, then reference

    @property
    def maps(self) -> tuple[str, ...]:
        return (*super().maps, "plain_FA") if self.design.settings.denoise else super().maps

    @np.errstate(all="ignore")
    def watch(self, row: int, volume: np.ndarray) -> None:
        super().watch(row, volume)
        if volume.dtype.kind == "f" and not np.isfinite(volume.sum()):
            volume = np.where(np.isfinite(volume), volume, 0)
        self._sums[int(self.scan.table.reference[row])] += volume

    def mean_image(self, of_references: bool) -> np.ndarray | None:
        """The flat mean of the reference or of the weighted volumes; None if there are none."""
        count = np.count_nonzero(self.scan.table.reference == of_references)
        if not count:
            return None
        mean = scaled(self.scan.image, self._sums[int(of_references)] / count)
        return np.nan_to_num(mean, posinf=0, neginf=0)

    def examine(self, voxels: Voxels, fitted: Fitted) -> None:
        super().examine(voxels, fitted)
        # The crop holds all of a mask, so that its outline can be judged.
        shown = np.arange(len(voxels)) if self.scan.masked else self.tissue
        self.planes = Planes(self.scan.image.grid, voxels.numbers, shown)
        self.snr_rows = None if self.snr is None else self._snr_in_strip(voxels)
        worst = self.slices.worst()
        self.worst_slice = self._beside_its_fit(voxels, *worst) if worst else None

    def _snr_in_strip(self, voxels: Voxels) -> np.ndarray | None:
        within = self.planes.positions_in(self.planes.mosaic_cuts(STRIP))
        job = Job(build_design(self.scan.table, FitSettings(solver="none")), ("SNR",), masked=True)
        rows = np.zeros((1, len(voxels)), np.float32)
        try:
            rows[:, within] = fit_in_chunks(job, voxels.part(within), jobs=1).maps["SNR"]
        except (InputError, KeyError):  # these few slices have no sample to spare, or no fit
            return None
        return rows

    def _beside_its_fit(self, voxels: Voxels, row: int, place: int) -> ShownSlice:
        part = voxels.part(np.flatnonzero(voxels.slices == place))
        plain = replace(self.design.settings, denoise=None, denoise_strength=None)
        job = Job(replace(self.design, settings=plain), ("predicted",), masked=True)
        predicted = fit_in_chunks(job, part, jobs=1).maps["predicted"][row].copy()
        measured = np.nan_to_num(part.stored.signal()[row], posinf=0, neginf=0)
        return ShownSlice(int(self.scan.table.used[row]), place, part.numbers, measured, predicted)
