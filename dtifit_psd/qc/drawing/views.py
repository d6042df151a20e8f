"""What the report's pictures need of a scan's samples, gathered during the fit."""

from dataclasses import dataclass, replace

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.design import Design
from dtifit_psd.imaging.mask_coverage import missing_share, warn_of_missing_brain
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.pipeline.chunks import Fitted, Job
from dtifit_psd.pipeline.mean_images import MeanImages
from dtifit_psd.pipeline.passes import fit_in_chunks
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.pipeline.voxels import Voxels
from dtifit_psd.qc.drawing.planes import STRIP, Planes
from dtifit_psd.qc.measurements import Measurements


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
    _missing_brain: float | None = None  # the share that a given mask lacks

    def __init__(self, scan: Scan, design: Design, jobs: int = 1) -> None:
        super().__init__(scan, design, jobs)
        self._means = MeanImages(scan.image, scan.table.reference)

    @property
    def maps(self) -> tuple[str, ...]:
        return (*super().maps, "plain_FA") if self.design.settings.denoise else super().maps

    def watch(self, row: int, volume: np.ndarray) -> None:
        super().watch(row, volume)
        if not self.scan.finds_its_mask:  # which gathers them too
            self._means.watch(row, volume)

    def mean_image(self, of_references: bool) -> np.ndarray | None:
        """The flat mean of the reference or of the weighted volumes; None if there are none."""
        mean = self._means.volume(of_references)
        return None if mean is None else mean.ravel(order="F")

    def examine(self, voxels: Voxels, fitted: Fitted) -> None:
        self._means = voxels.mean_images or self._means
        super().examine(voxels, fitted)
        warn_of_missing_brain(self._missing_brain, self.scan.notes, str(self.scan.inputs.mask))
        # The crop holds all of a mask, so that its outline can be judged.
        shown = np.arange(len(voxels)) if self.scan.masked else self.tissue
        self.planes = Planes(self.scan.image.grid, voxels.numbers, shown)
        self.snr_rows = None if self.snr is None else self._snr_in_strip(voxels)
        worst = self.slices.worst()
        self.worst_slice = self._beside_its_fit(voxels, *worst) if worst else None

    def _examine_apart(self, voxels: Voxels) -> None:
        super()._examine_apart(voxels)
        grid, index = self.scan.image.grid, self.scan.mask_index
        if index is not None and (image := self._means.volume(of_references=False)) is not None:
            given = grid.scatter(index, np.ones(len(index), bool))
            self._missing_brain = missing_share(given, image, grid.voxel_size)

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
        plain = replace(
            self.design.settings, denoise=None, denoise_strength=None, noise_floor="auto"
        )
        job = Job(replace(self.design, settings=plain), ("predicted",), masked=True)
        predicted = fit_in_chunks(job, part, jobs=1).maps["predicted"][row].copy()
        measured = self.scan.marked(row, part.stored.signal()[row], part.numbers)
        measured = np.where(np.isfinite(measured), measured, predicted)
        return ShownSlice(int(self.scan.table.used[row]), place, part.numbers, measured, predicted)
