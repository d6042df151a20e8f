"""What the quality figures and the report need of a scan's samples, gathered during the fit."""

from dataclasses import replace

import numpy as np

from dtifit_psd.alignment.coarse import CoarseSeries
from dtifit_psd.alignment.motion import Motion, estimate_motion
from dtifit_psd.fitting.design import Design
from dtifit_psd.io.phase_encoding import phase_axis_of
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.loading import load_voxels
from dtifit_psd.pipeline.noise_check import warn_if_denoised, was_denoised
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.pipeline.voxels import Voxels
from dtifit_psd.qc.patches import patch_brightness
from dtifit_psd.qc.slices import SliceCheck, check_slices, sample_of_slices
from dtifit_psd.qc.snr import tissue_snr
from dtifit_psd.qc.tissue import tissue_voxels
from dtifit_psd.threads import map_on_threads, single_threaded_blas


class Measurements:
    """A `pipeline.reporter.Observer`. The attributes below are set by `examine`."""

    tissue: np.ndarray  # positions among the fitted voxels
    motion: Motion | None
    slices: SliceCheck
    was_denoised: bool  # beforehand
    snr: float | None
    snr_by_shell: list[float]  # in the order of `GradientTable.shells`; empty without `snr`

    def __init__(self, scan: Scan, design: Design, jobs: int = 1) -> None:
        self.scan, self.design, self.jobs = scan, design, jobs
        # An alignment has measured the motion already.
        self._coarse = (
            None if scan.alignment else CoarseSeries(scan.image.grid, len(scan.table.used))
        )

    @property
    def maps(self) -> tuple[str, ...]:
        summarised = (spec.name for spec in self.design.model.spec.maps if spec.summarised)
        return *summarised, "mean_weighted"

    def watch(self, row: int, volume: np.ndarray) -> None:
        if self._coarse:
            self._coarse.add(row, volume)

    def examine(self, voxels: Voxels, fitted: Fitted) -> None:
        self.tissue = tissue_voxels(fitted)
        sample = sample_of_slices(voxels, self.tissue, len(self.design.matrix))
        with single_threaded_blas():
            steps = self._measure_motion, self._examine_apart
            self.motion = map_on_threads(lambda step: step(voxels), steps, self.jobs)[0]
            patches = patch_brightness(voxels, self.tissue, self.scan.masked, self._movement)
            self.slices = check_slices(sample, self.design, patches)
            self.snr, self.snr_by_shell = tissue_snr(sample, self.scan.table) or (None, [])
            if self.snr is not None:
                name = str(self.scan.image.path)
                judged = replace(voxels, was_denoised=self.was_denoised)
                warn_if_denoised(judged, self.scan.table, name, self.scan.notes, about="run")
        if self.motion and self.motion.moved.size:
            self.slices = self.slices.despite_movement()

    def _examine_apart(self, voxels: Voxels) -> None:
        """What needs no motion, and so runs beside it. No warning is given, to keep their order."""
        self.was_denoised = was_denoised(voxels, self.scan.table)

    def _measure_motion(self, voxels: Voxels) -> Motion | None:
        scan, coarse, self._coarse = self.scan, self._coarse, None
        if coarse is None:
            return scan.alignment.motion if scan.alignment else None
        if self.has_both_polarities:  # their shapes differ, which would pass for movement
            return None
        coarse.normalise(voxels.slope, voxels.intercept)
        axis = phase_axis_of(scan.image, self.design.settings.phase_axis, scan.notes)
        return estimate_motion(coarse, scan.table, axis, scan.series_numbers)

    @property
    def _movement(self) -> float:
        """How far apart the volumes lie as they are fitted, in mm."""
        if self.motion is None or self.is_corrected:
            return 0.0
        return max(self.motion.largest_shift or 0.0, self.motion.eddy_spread)

    @property
    def has_both_polarities(self) -> bool:
        """And they were not corrected."""
        return self.scan.notes.has("reversed-pair")

    @property
    def is_corrected(self) -> bool:
        return self.scan.alignment is not None and self.scan.alignment.outcome == "corrected"

    def read_again(self, fitted: Fitted) -> "Measurements":
        """For a fit that was made without an observer."""
        quiet = replace(self.scan, notes=Notes())
        self.examine(load_voxels(quiet, 1, lambda count: None, self.watch)[1], fitted)
        return self
