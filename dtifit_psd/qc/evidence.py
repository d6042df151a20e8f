"""What the quality figures and the report need of a scan's samples, gathered during the fit."""

from dataclasses import dataclass, replace

import numpy as np

from dtifit_psd.io.voxels import scaled
from dtifit_psd.model.design import Design
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.chunks import Fitted, Job, Voxels
from dtifit_psd.pipeline.parallel import fit_in_chunks
from dtifit_psd.pipeline.scan import Scan, load_voxels
from dtifit_psd.pipeline.workers import single_threaded_blas
from dtifit_psd.qc.motion.estimate import Motion, estimate_motion
from dtifit_psd.qc.overview import CoarseSeries
from dtifit_psd.qc.slices import SliceCheck, check_slices, sample_of_slices
from dtifit_psd.qc.snr import tissue_snr
from dtifit_psd.qc.tissue import tissue_voxels
from dtifit_psd.uncertainty.availability import why_unavailable

KURTOSIS_MAPS = ("MK", "AK", "RK")


class Evidence:
    """A `pipeline.reporter.Observer`. The attributes below are set by `examine`."""

    tissue: np.ndarray  # positions among the fitted voxels
    motion: Motion | None
    slices: SliceCheck
    snr: float | None
    snr_by_shell: list[float]  # in the order of `GradientTable.shells`; empty without `snr`

    def __init__(self, scan: Scan, design: Design) -> None:
        self.scan, self.design = scan, design
        self._coarse = CoarseSeries(scan.image.grid, len(scan.table.used))

    @property
    def maps(self) -> tuple[str, ...]:
        kurtosis = KURTOSIS_MAPS if self.design.settings.model == "dki" else ()
        return "FA", "MD", "mean_weighted", *kurtosis

    def watch(self, row: int, volume: np.ndarray) -> None:
        self._coarse.add(row, volume)

    def examine(self, voxels: Voxels, fitted: Fitted) -> None:
        self.tissue = tissue_voxels(fitted)
        sample = sample_of_slices(voxels, self.tissue)
        self._coarse.rescale(voxels.slope, voxels.intercept)
        with single_threaded_blas():
            self.slices = check_slices(sample, self.design)
            self.snr, self.snr_by_shell = tissue_snr(sample, self.scan.table) or (None, [])
            self.motion = estimate_motion(self._coarse, self.scan.table)
        del self._coarse
        if self.motion and self.motion.moved.size:
            self.slices = self.slices.despite_movement()

    def read_again(self, fitted: Fitted) -> "Evidence":
        """For a fit that was made without an observer."""
        quiet = replace(self.scan, notes=Notes())
        self.examine(load_voxels(quiet, 1, lambda count: None, self.watch)[1], fitted)
        return self


@dataclass(frozen=True)
class ShownSlice:
    """One slice of one volume, over the voxels numbered `index` in the grid."""

    volume: int  # in the image
    place: int  # along the third axis
    index: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray


class PicturedEvidence(Evidence):
    """Also keeps pictures of the scan itself."""

    worst_slice: ShownSlice | None

    def __init__(self, scan: Scan, design: Design) -> None:
        super().__init__(scan, design)
        self._sums = np.zeros((2, scan.image.grid.size), np.float32)  # weighted, then reference

    @property
    def maps(self) -> tuple[str, ...]:
        snr = () if why_unavailable("SNR", self.design) else ("SNR",)
        plain = ("plain_FA",) if self.design.settings.denoise else ()
        return *super().maps, *snr, *plain

    @np.errstate(all="ignore")
    def watch(self, row: int, volume: np.ndarray) -> None:
        super().watch(row, volume)
        total = self._sums[int(self.scan.table.reference[row])]
        np.add(total, volume, out=total, where=np.isfinite(volume), casting="unsafe")

    def mean_image(self, of_references: bool) -> np.ndarray | None:
        """The flat mean of the reference or of the weighted volumes; None if there are none."""
        count = np.count_nonzero(self.scan.table.reference == of_references)
        if not count:
            return None
        mean = scaled(self.scan.image, self._sums[int(of_references)] / count)
        return np.nan_to_num(mean, posinf=0, neginf=0)

    def examine(self, voxels: Voxels, fitted: Fitted) -> None:
        super().examine(voxels, fitted)
        worst = self.slices.worst()
        self.worst_slice = self._refit_slice(voxels, *worst) if worst else None

    def _refit_slice(self, voxels: Voxels, row: int, place: int) -> ShownSlice:
        """Predictions for the whole scan would take as much memory as its samples."""
        part = voxels.part(np.flatnonzero(voxels.slices == place))
        design = replace(
            self.design, settings=replace(self.design.settings, denoise=None, denoise_strength=None)
        )
        predicted = fit_in_chunks(Job(design, ("predicted",), masked=True), part, jobs=1).maps[
            "predicted"
        ]
        measured = np.nan_to_num(part.stored.signal()[row], posinf=0, neginf=0)
        return ShownSlice(
            int(self.scan.table.used[row]), place, part.numbers, measured, predicted[row].copy()
        )
