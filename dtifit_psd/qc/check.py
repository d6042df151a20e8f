"""Describe a scan and test its table, for `dtifit-psd check`."""

from pathlib import Path

import numpy as np

from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.io.output.staging import staged
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.chunks import Job
from dtifit_psd.pipeline.record import Record, describe_scan
from dtifit_psd.pipeline.run import fit_scan
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.pipeline.statistics import count_voxels
from dtifit_psd.qc import axes
from dtifit_psd.qc.tissue import tissue_voxels


def as_record(check: axes.AxisCheck) -> Record:
    names = map(axes.name_transform, axes.CANDIDATES)
    return {
        "verdict": check.verdict,
        "finding": check.finding,
        "suggested_bvec_transform": None if check.transform is None else check.transform.tolist(),
        "rotation_degrees": None if check.rotation is None else round(check.rotation, 1),
        "confidence": round(check.confidence, 2),
        "contenders": list(check.contenders),
        "seeds": check.seeds,
        "scores": dict(zip(names, check.scores.round(4).tolist(), strict=True)),
    }


def check_scan(scan: Scan, jobs: int) -> Record:
    """What `check --json` prints. Warnings from the samples are included."""
    # Directions need no constraint, and background voxels would spend most of the time on it.
    job = Job(build_design(scan.table, FitSettings(solver="none")), axes.MAPS, scan.masked)
    index, fitted = fit_scan(scan, job, jobs, progress=True)
    count_voxels(fitted, str(scan.image.path), Notes())
    check = axes.check_axes(scan, index, fitted, tissue_voxels(fitted))
    return as_record(check) | describe_scan(scan)


def write_corrected_table(
    scan: Scan, transform: list[list[float]], path: Path, force: bool
) -> None:
    """Every entry of the table as it was given, with only the axes changed.

    One file of FSL's bvecs is written as such. Any other table becomes MRtrix3's, in world
    coordinates, and joined series get one table for all their volumes.
    """
    bvals, bvecs = scan.raw_table.columns()
    bvecs = np.nan_to_num(bvecs) @ np.transpose(transform)
    if scan.has_fsl_table:
        rows = bvecs.T
    else:
        to_world = from_bvec_frame("world", scan.image.grid.affine) @ scan.raw_table.to_bvec_frame
        rows = np.column_stack([(bvecs @ to_world.T).round(12), bvals])
    lines = (" ".join(f"{value:.12g}" for value in row + 0.0) for row in rows)  # -0 becomes 0
    with staged([path], scan.files, force) as stage:
        stage.path(path).write_text("".join(f"{line}\n" for line in lines))
