"""`--align` as a volume stage, and the files and the record that tell of it."""

from functools import partial
from operator import call
from typing import Any

import numpy as np

from dtifit_psd.alignment.correction import correct
from dtifit_psd.alignment.decision import Alignment, Polarities, find_alignment
from dtifit_psd.alignment.motion import head_positions, in_world_axes
from dtifit_psd.alignment.poses import EDDY_TERMS, scaling
from dtifit_psd.alignment.registration import LEVELS
from dtifit_psd.fitting.settings import PHASE_AXES, EstimatorSettings
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.tissue import is_tissue
from dtifit_psd.imaging.volumes import Volumes
from dtifit_psd.io.output.tsv import as_tsv
from dtifit_psd.io.phase_encoding import phase_axis_of, read_phase_encoding
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.pairs.polarity import Reversal, first_references, pair_with, reversal_among
from dtifit_psd.pipeline.pairs.reversed_run import read_reference
from dtifit_psd.pipeline.progress import progress_bar
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.pipeline.stages.mending import mend_volumes
from dtifit_psd.pipeline.voxels import SamplesInVolumes, Voxels
from dtifit_psd.threads import map_on_threads, single_threaded_blas

HEAD_RADIUS = 50.0  # mm, in the framewise displacement of Power et al. (2012)
POSITION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
EDDY_COLUMNS = [
    f"eddy_{''.join('ijk'[a] for a in term if a < 3) or 'shift'}" for term in EDDY_TERMS
]


class Aligner:
    """The stage for one scan. Once it has run, `found` says what it did."""

    found: Alignment
    was_denoised: bool | None = None  # beforehand; judged only if the fit `uses_noise`

    def __init__(
        self, scan: Scan, settings: EstimatorSettings, jobs: int, progress: bool, uses_noise: bool
    ) -> None:
        self.uses_noise = uses_noise
        self.scan, self.jobs, self.bar = scan, jobs, partial(progress_bar, progress)
        self.phase_axis = phase_axis_of(scan.image, settings.phase_axis, scan.notes)

    def _reversal(self, volumes: Volumes, rows: dict[int, int], notes: Notes) -> Reversal | None:
        """Among the joined series, or else with `--reversed`. `rows` are their first references."""
        image, opposite, axis = self.scan.image, self.scan.reversed, self.phase_axis
        references = {series: volumes.signal[row].copy() for series, row in rows.items()}
        if image.series and (
            found := reversal_among(image, volumes.table, references, axis, notes)
        ):
            if opposite:
                notes.repair(f"{opposite.path}: not needed, as the series are a pair", warn=False)
            return found
        if not opposite:
            return None
        series, base = image.series or [image], min(references)
        pair = [references[base], read_reference(opposite, image)]
        search = pair_with(opposite, series[base], pair, image, axis, notes, is_claimed=True)
        encodings = [read_phase_encoding(each, notes) for each in series]
        scales = np.array([encodings[base].readout_ratio(each) for each in encodings])
        return Reversal(search, pair, scales, None) if search else None

    def _polarities(self, volumes: Volumes, notes: Notes) -> Polarities | None:
        if not self.scan.may_have_pair:
            return None
        rows = first_references(self.scan.image, volumes.table)
        with self.bar("Finding the distortion", 2, "step") as tick:
            if not (found := self._reversal(volumes, rows, notes)):
                return None
            tick(1)
            distortion = found.search.refine().distortion()
            tick(1)
        scales = found.scales[self.scan.series_numbers]
        partner = None if found.partner is None else rows[found.partner]
        return Polarities(distortion, scales, found.references, partner)

    def _judge_noise(self, volumes: Volumes) -> None:
        from dtifit_psd.pipeline.noise_check import was_denoised

        grid, index = volumes.grid, self.scan.mask_index
        index = np.arange(grid.size) if index is None else index
        samples = SamplesInVolumes(volumes.signal.reshape(-1, grid.size), index)
        self.was_denoised = was_denoised(Voxels(samples, index, shape=grid.shape), volumes.table)

    def _find(self, volumes: Volumes, notes: Notes) -> None:
        polarities = self._polarities(volumes, notes)
        levels = len(LEVELS) * (2 if polarities and polarities.partner is not None else 1)
        with self.bar("Finding the motion", levels, "level") as tick:
            self.found = find_alignment(volumes, self.phase_axis, polarities, self.jobs, tick)

    def __call__(self, volumes: Volumes, notes: Notes) -> Volumes:
        with single_threaded_blas():
            mend_volumes(volumes, self.scan.image, notes)
            # The search leaves a core idle for much of its time.
            steps = [partial(self._find, volumes, notes), partial(self._judge_noise, volumes)]
            map_on_threads(call, steps if self.uses_noise else steps[:1], self.jobs)
            if self.found.outcome == "impossible":
                text = f"it was fitted without aligning its volumes, as {self.found.reason}"
                notes.about_scan("not-aligned", self.scan.image.path, text)
            if not self.found.resamples:
                return volumes
            with self.bar("Aligning", len(volumes.signal), "volume") as tick:
                return correct(volumes, self.found, self.jobs, tick)


def _rounded(**figures: float) -> dict[str, float]:
    return {name: round(float(value), 3) for name, value in figures.items()}


def _describe_distortion(polarities: Polarities) -> dict[str, Any]:
    brightness = np.nan_to_num(polarities.references[0].ravel()[::7], posinf=0).clip(0)
    sizes = np.abs(polarities.distortion.field[0].ravel()[::7][is_tissue(np.sqrt(brightness))])
    return {
        "phase_axis": PHASE_AXES[polarities.distortion.axis],
        "reversed_volumes": int(np.count_nonzero(polarities.scales < 0)),
        **_rounded(mean_mm=sizes.mean(), largest_mm=sizes.max()),
    }


def describe_alignment(found: Alignment) -> dict[str, Any]:
    """For the record."""
    described: dict[str, Any] = {"outcome": found.outcome}
    if found.polarities:
        described["distortion"] = _describe_distortion(found.polarities)
    if not (found.poses and found.motion):
        return described | {"reason": found.reason}
    figures = _rounded(
        mean_displacement_mm=found.displacements.mean(),
        largest_displacement_mm=found.displacements.max(),
        eddy_currents_mm=found.motion.eddy_spread,
        improvement=found.improvement,
    )
    return described | {"phase_axis": PHASE_AXES[found.poses.axis], **figures}


def motion_columns(found: Alignment, grid: Grid, table: GradientTable) -> dict[str, np.ndarray]:
    """Each has a value for every volume of the image, or NaN."""
    columns = [*POSITION_COLUMNS, "framewise_displacement", *EDDY_COLUMNS]
    values = np.full((table.volumes, len(columns)), np.nan)
    if found.poses and found.anatomy:
        centre = found.anatomy.centre
        positions = in_world_axes(head_positions(found.poses, centre), grid)
        steps = np.abs(np.diff(positions, axis=0, prepend=np.nan)) @ np.repeat([1, HEAD_RADIUS], 3)
        fields = scaling(1, centre).T @ found.poses.fields @ scaling(1, centre)
        fields = np.triu(fields) + np.tril(fields, -1).mT
        values[table.used] = np.column_stack(
            [positions, steps, fields[:, *np.transpose(EDDY_TERMS)]]
        )
    return dict(zip(columns, values.T, strict=True))


def motion_table(found: Alignment, grid: Grid, table: GradientTable) -> str:
    columns = motion_columns(found, grid, table)
    values = np.column_stack(list(columns.values())).round(9) + 0  # without negative zeros
    return as_tsv(columns, values.tolist())


def fsl_table(table: GradientTable) -> list[str]:
    """The contents of a .bval and a .bvec file."""
    return [
        "".join(" ".join(f"{value + 0:.8g}" for value in row) + "\n" for row in rows)
        for rows in (table.bvals[None], table.bvecs.T.round(8))
    ]
