"""What the formats with a text header share."""

import os
import re
from codecs import BOM_UTF8
from pathlib import Path

import numpy as np
from nibabel.nifti2 import Nifti2Header

from dtifit_psd.errors import InputError
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io.files import open_input
from dtifit_psd.io.grid import is_usable, mend_quaternion
from dtifit_psd.io.nifti import NiftiHeader

MAX_HEADER_BYTES = 16 << 20  # chosen
SCANNER = 1  # NIfTI's code for the space of an sform or qform


def corrupt(path: Path, what: str, whose: str = "the") -> InputError:
    return InputError(f"{path}: {whose} header is corrupt ({what}). Convert it again.")


def unsupported(path: Path, what: str, remedy: str = "Convert it to NIfTI") -> InputError:
    """For what the format allows, or a later version of it may."""
    return InputError(f"{path}: {what}, which is not supported. {remedy}.")


def read_header_lines(path: Path, last_line: bytes) -> tuple[list[str], int | None]:
    """The lines before the first that matches `last_line`, and the offset that follows that one.

    The offset is None where the file ends first, as a detached header may.
    """
    ending, content = re.compile(rb"\n" + last_line + rb"\r?\n"), b""
    with open_input(path) as stream:
        while not (end := ending.search(content)):
            if len(content) > MAX_HEADER_BYTES:
                raise corrupt(path, f"it does not end within {MAX_HEADER_BYTES >> 20} MB")
            if not (more := stream.read(max(len(content) // 2, 1 << 16))):
                break
            content += more
    text = os.fsdecode((content[: end.start()] if end else content).removeprefix(BOM_UTF8))
    return [line.rstrip() for line in re.split(r"\r*\n|\r", text)], end.end() if end else None


def data_file(header: Path, name: str) -> Path:
    """The file that a detached header names. Relative names start at the header's folder."""
    if not name or "\0" in name:
        raise corrupt(header, "it names no data file")
    path = header.parent / name
    if not os.path.lexists(path):  # a linked header has its data beside the original
        original = header.resolve().parent / name
        if not os.path.lexists(original):
            raise InputError(
                f"{header}: its voxels are in {path}, which is missing. Keep the two files "
                "together, or correct the name in the header."
            )
        path = original
    if path.exists() and not path.is_file():
        raise InputError(f"{header}: its data file {path} is no ordinary file. Correct the header.")
    return path


def oriented_grid(shape: tuple[int, ...], affine: np.ndarray, path: Path) -> Grid:
    """`affine` is from voxels to RAS, in mm. Raises InputError if it is degenerate."""
    if not is_usable(affine):
        raise corrupt(path, "its voxels have no extent, or no position")
    return Grid(shape, affine, oriented=True)


def nifti_geometry(grid: Grid) -> NiftiHeader:
    """A header from which the maps can take the grid's place in the world."""
    header = Nifti2Header()
    header.set_data_shape(grid.shape)
    header.set_xyzt_units("mm")
    header.set_qform(grid.affine, SCANNER if grid.oriented else 0)
    header.set_sform(grid.affine, SCANNER if grid.oriented else 0)
    geometry = NiftiHeader.from_nibabel(header)
    mend_quaternion(geometry)
    if not grid.coincides(Grid(grid.shape, geometry.get_qform(), oriented=True)):
        geometry["qform_code"] = 0  # it cannot hold a shear
    return geometry
