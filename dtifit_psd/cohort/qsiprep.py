"""Choose the table that gives true directions, for a study that may come from QSIPrep."""

import re
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path

import numpy as np

from dtifit_psd.cohort.discovery import Found
from dtifit_psd.cohort.metadata import pipeline_names
from dtifit_psd.errors import InputError
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.tables.agreement import compare_tables, count_entries
from dtifit_psd.io.tables.choice import read_fsl_table, read_mrtrix_table
from dtifit_psd.io.tables.qsiprep import QSIPREP_AXES, has_qsiprep_name, is_qsiprep_pair
from dtifit_psd.notes import Finding, Notes, Remedy
from dtifit_psd.pipeline.request import Inputs

FLIPS_THAT_MIRROR_X = ({"x"}, {"y", "z"})  # a direction's sign does not count


class Origin(Enum):
    """What a dataset's description says of the pipeline that made it."""

    QSIPREP = auto()
    DESCENDANT = auto()  # a later pipeline, which may have rewritten the tables
    OTHER = auto()
    UNSTATED = auto()


@dataclass(frozen=True)
class Framed:
    """A scan's inputs, with the table that gives true directions, and what to say about it."""

    inputs: Inputs
    repair: str | None = None
    warning: Finding | None = None


def read_origin(root: Path, notes: Notes | None = None) -> Origin:
    """From the dataset_description.json in `root`."""
    names = pipeline_names(root, notes)
    if not names:
        return Origin.UNSTATED
    if re.fullmatch(r"qsiprep([ :_-]*v?\d.*)?", names[0]):
        return Origin.QSIPREP
    return Origin.DESCENDANT if any("qsiprep" in name for name in names) else Origin.OTHER


def may_be_qsiprep(scan: Found, origin: Origin) -> bool:
    """By names alone, so that the files of other scans need not be opened."""
    if origin in (Origin.QSIPREP, Origin.DESCENDANT):
        return True
    if scan.grad:
        return origin is Origin.UNSTATED or scan.entities.get("desc") == "preproc"
    return origin is Origin.UNSTATED and has_qsiprep_name(scan.dwi)


def with_mrtrix_table(inputs: Inputs, grad: Path) -> Inputs:
    return replace(inputs, bvals=None, bvecs=None, grad=grad)


def choose_frame(inputs: Inputs, grad: Path | None, origin: Origin) -> Framed:
    """Settle the table of a scan that `may_be_qsiprep`. `grad` is the .b beside it.

    Inputs that are right, or that the user corrects with --flip, come back as they were, so that
    their stored fits stay valid. So do unreadable ones, for the fit to report.
    """
    assert inputs.bvals and inputs.bvecs
    try:
        grid = open_image(inputs.dwi, Notes()).grid
        pair = read_fsl_table(inputs.bvals, inputs.bvecs)
        count = count_entries(pair)
    except InputError:
        return Framed(inputs)
    if not count:
        return Framed(inputs)
    world = _read_world_table(grad, grid, count) if grad else None
    if grad is None or world is None:
        return _without_world_table(inputs, grid, origin)

    volumes = np.arange(count)
    if inputs.table.flip or not compare_tables(pair, world, volumes).turned.size:
        return Framed(inputs)
    # Where nothing else says which table is right, both must be just as QSIPrep leaves them.
    if origin is not Origin.QSIPREP and not is_qsiprep_pair(pair, world, grid, volumes):
        return Framed(inputs)
    text = f"{grad}: used in place of the .bvec, which QSIPrep does not write in FSL's frame"
    return Framed(with_mrtrix_table(inputs, grad), repair=text)


def _read_world_table(grad: Path, grid: Grid, count: int) -> RawTable | None:
    """None unless it can be read, and has `count` entries."""
    try:
        table = read_mrtrix_table(grad, grid.affine)
        return table if count_entries(table) == count else None
    except InputError:
        return None


def _without_world_table(inputs: Inputs, grid: Grid, origin: Origin) -> Framed:
    flips = set(inputs.table.flip)
    if np.linalg.det(grid.affine[:3, :3]) < 0 or flips in FLIPS_THAT_MIRROR_X:
        return Framed(inputs)
    if origin is Origin.QSIPREP and not flips:
        inputs = replace(inputs, table=replace(inputs.table, flip=("x",)))
        remedy = Remedy("use --report", "--report")
        text = (
            "fitted as with --flip x, since QSIPrep writes it in voxel axes and there is no usable "
            ".b to confirm that"
        )
    elif origin is Origin.QSIPREP or (grid.axes == QSIPREP_AXES and origin is not Origin.OTHER):
        remedy = Remedy("pass --flip x. --report checks the table", "--flip")
        text = "read in FSL's frame. If it is still as QSIPrep wrote it, directions are mirrored"
    else:
        return Framed(inputs)
    remedies = Remedy("restore the .b"), remedy
    return Framed(
        inputs, None, Finding("table", "qsiprep-frame", str(inputs.bvecs), text, remedies)
    )
