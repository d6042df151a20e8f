"""`--align` as a volume stage, and the files and the record that tell of it."""

from functools import partial
from typing import Any

import numpy as np

from dtifit_psd.alignment.correction import Alignment, correct, find_alignment
from dtifit_psd.alignment.motion import head_positions, in_world_axes
from dtifit_psd.alignment.poses import EDDY_TERMS, scaling
from dtifit_psd.alignment.registration import LEVELS
from dtifit_psd.fitting.settings import PHASE_AXES, EstimatorSettings
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.volumes import Volumes
from dtifit_psd.io.phase_encoding import phase_axis_of
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.progress import progress_bar
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.pipeline.stages.mending import mend_volumes
from dtifit_psd.threads import single_threaded_blas

HEAD_RADIUS = 50.0  # mm, in the framewise displacement of Power et al. (2012)
POSITION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
EDDY_COLUMNS = [
    f"eddy_{''.join('ijk'[a] for a in term if a < 3) or 'shift'}" for term in EDDY_TERMS
]


class Aligner:
    """The stage for one scan. Once it has run, `found` says what it did."""

    found: Alignment

    def __init__(self, scan: Scan, settings: EstimatorSettings, jobs: int, progress: bool) -> None:
        self.image, self.jobs, self.bar = scan.image, jobs, partial(progress_bar, progress)
        self.phase_axis = phase_axis_of(scan.image, settings.phase_axis, scan.notes)

    def __call__(self, volumes: Volumes, notes: Notes) -> Volumes:
        with single_threaded_blas():
            mend_volumes(volumes, self.image, notes)
            with self.bar("Finding the motion", len(LEVELS), "level") as tick:
                self.found = find_alignment(volumes, self.phase_axis, self.jobs, tick)
            if self.found.outcome == "impossible":
                text = f"it was fitted without aligning, as {self.found.reason}"
                notes.about_scan("not-aligned", self.image.path, text)
            if self.found.outcome != "corrected":
                return volumes
            with self.bar("Aligning", len(volumes.signal), "volume") as tick:
                return correct(volumes, self.found, self.jobs, tick)


def describe_alignment(found: Alignment) -> dict[str, Any]:
    """For the record."""
    described: dict[str, Any] = {"outcome": found.outcome}
    if not (found.poses and found.motion):
        return described | {"reason": found.reason}
    figures = {
        "mean_displacement_mm": found.displacements.mean(),
        "largest_displacement_mm": found.displacements.max(),
        "eddy_currents_mm": found.motion.eddy_spread,
        "improvement": found.improvement,
    }
    rounded = {name: round(float(value), 3) for name, value in figures.items()}
    return described | {"phase_axis": PHASE_AXES[found.poses.axis], **rounded}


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
    rows = (["n/a" if np.isnan(value) else f"{value:.6g}" for value in row] for row in values)
    return "".join("\t".join(line) + "\n" for line in (columns, *rows))


def fsl_table(table: GradientTable) -> list[str]:
    """The contents of a .bval and a .bvec file."""
    return [
        "".join(" ".join(f"{value + 0:.8g}" for value in row) + "\n" for row in rows)
        for rows in (table.bvals[None], table.bvecs.T.round(8))
    ]
