"""An image of any format: its checked header, and where its voxels are."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io import files
from dtifit_psd.io.head_start import HeadStart
from dtifit_psd.io.nifti import NiftiHeader
from dtifit_psd.notes import Notes, name_shape

if TYPE_CHECKING:
    from dtifit_psd.io.layout import Layout
    from dtifit_psd.io.payload import Payload

MAX_VOXELS = 2**31  # in one volume; chosen: a cube of 1290
MAX_VOLUMES = 32767  # derived: the most that a NIfTI-1 header can count


@dataclass(frozen=True)
class Image:
    """A checked header, and where the voxels are. A value is stored × slope + intercept."""

    path: Path
    header_path: Path
    data_path: Path
    header: NiftiHeader  # the geometry that the maps inherit
    grid: Grid
    volumes: int  # in all repetitions
    dtype: np.dtype
    offset: int
    slope: float
    intercept: float
    compressed: bool
    head_start: HeadStart | None = None
    repetitions: int = 1  # the size of the dimensions beyond the fourth
    layout: "Layout | None" = None  # None where the volumes follow one another
    payload: "Payload | None" = None  # None where the voxels are simply `data_path`'s content
    own_table: Callable[[Notes], RawTable] | None = None  # reads the table in the header
    series: tuple["Image", ...] = ()  # the images that this one joins
    in_folder: bool = True  # False where `path` is only a name, with no tables beside it

    @property
    def volume_bytes(self) -> int:
        return self.grid.size * self.dtype.itemsize

    @property
    def seekable(self) -> bool:
        """Whether any run of a volume's voxels can be read straight from `data_path`."""
        return not (self.compressed or self.layout or self.payload or self.series)

    @property
    def one_compressed_file(self) -> bool:
        """Whether the volumes follow one another in the inflated content of `data_path`."""
        return self.compressed and not (self.layout or self.payload or self.series)

    def series_of(self, volumes: np.ndarray) -> np.ndarray:
        """Which of the joined `series` holds each of these volumes."""
        return np.searchsorted(np.cumsum([each.volumes for each in self.series]), volumes, "right")

    @property
    def files(self) -> list[Path]:
        """Every file that holds part of it."""
        if self.series:
            return [path for image in self.series for path in image.files]
        segments = self.payload.segments if self.payload else ()
        return [self.header_path, self.data_path, *(segment.path for segment in segments)]

    def open_content(self, ahead: bool = False) -> AbstractContextManager[Any]:
        """A stream in which the voxels start at `offset`. With `ahead`, a thread may inflate it."""
        if self.payload:
            return self.payload.open()
        if self.head_start:
            return self.head_start.resume()
        if ahead and self.compressed:
            return HeadStart(self.data_path).resume()
        return files.open_input(self.data_path)


def refusal_with_command(path: Path, advice: str) -> InputError:
    from dtifit_psd.io.conversions import with_paths

    return InputError(f"{path}: {with_paths(advice, path)}")


def complex_image(path: Path) -> InputError:
    command = "mrcalc {file} -abs {stem}_magnitude" + (".mif" if ".mi" in path.name else ".nii.gz")
    return refusal_with_command(path, f"a complex image. Give its magnitude: `{command}`.")


def count_volumes(sizes: list[int], path: Path) -> tuple[int, int]:
    """The numbers of volumes and of repetitions, from sizes with those of space first."""
    if prod(sizes[:3]) > MAX_VOXELS or prod(sizes[3:]) > MAX_VOLUMES:
        raise InputError(
            f"{path}: the header claims {name_shape(sizes)}, beyond the limit of {MAX_VOXELS:,} "
            f"voxels and {MAX_VOLUMES:,} volumes. If that is true, fit it in parts; "
            "otherwise convert it again."
        )
    beyond_space = [size for size in sizes[3:] if size > 1]
    return prod(beyond_space), prod(beyond_space[1:])
