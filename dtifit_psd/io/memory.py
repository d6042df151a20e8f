"""A nibabel image or an array in memory, as an `Image` that is read like any file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.nifti1 import Nifti1Header

from dtifit_psd.errors import InputError
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io.formats.common import nifti_geometry, oriented_grid
from dtifit_psd.io.grid import read_grid, unoriented_grid
from dtifit_psd.io.image import Image, count_volumes
from dtifit_psd.io.nifti import NiftiHeader
from dtifit_psd.io.payload import JoinedPieces, Payload
from dtifit_psd.notes import Notes, name_shape


@dataclass(frozen=True, kw_only=True)
class _ArrayPayload(Payload):
    values: np.ndarray  # the axes of space, then those of the volumes

    @contextmanager
    def open(self) -> Iterator[Any]:
        numbers = np.ndindex(self.values.shape[:2:-1])
        volumes = (self.values[(..., *number[::-1])] for number in numbers)
        yield JoinedPieces(volume.astype(self.dtype, copy=False).tobytes("F") for volume in volumes)


def _stored_values(source: Any, name: str) -> tuple[np.ndarray, float, float]:
    """The values with at least three axes, and their slope and intercept."""
    held, slope, intercept = getattr(source, "dataobj", source), 1.0, 0.0
    try:
        if type(held) is ArrayProxy:  # scaling would make floats of them all
            held, slope, intercept = held.get_unscaled(), float(held.slope), float(held.inter)
        values = np.ma.filled(held, 0) if np.ma.isMaskedArray(held) else np.asarray(held)
    except (OSError, EOFError, ValueError) as error:
        raise InputError(f"{name}: its voxels cannot be read ({error}). Check it.") from error
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(
            f"{name}: it holds {values.size:,} values of type {values.dtype}. "
            "Give an image or array of real numbers."
        )
    return values[(..., *[None] * (3 - values.ndim))], slope, intercept


def _own_geometry(
    image: Any, shape: tuple[int, ...], name: str, notes: Notes
) -> tuple[NiftiHeader, Grid]:
    header, affine = getattr(image, "header", None), getattr(image, "affine", None)
    if isinstance(header, Nifti1Header):
        header = NiftiHeader.from_nibabel(header)
        grid = read_grid(header, shape, name, notes)
        # An image's affine can be changed without its header.
        if affine is None or np.allclose(affine, header.get_best_affine(), atol=1e-4):
            return header, grid
    if affine is None:
        grid = unoriented_grid(shape, np.ones(3), name, notes, "affine")
    else:
        grid = oriented_grid(shape, np.array(affine, float), Path(name))
    return nifti_geometry(grid), grid


def image_in_memory(values: Any, name: str, notes: Notes, like: Image | None = None) -> Image:
    """From a nibabel image, on its own grid; or from an array, on the grid of `like`.

    `name` stands for it in messages. If that is the image's own file, tables are found beside it.
    """
    stored, slope, intercept = _stored_values(values, name)
    path, shape = Path(name), stored.shape[:3]
    volumes, repetitions = count_volumes(list(stored.shape), path)
    if like is None or hasattr(values, "affine"):
        header, grid = _own_geometry(values, shape, name, notes)
    elif shape == like.grid.shape:
        header, grid = like.header, like.grid
    else:
        raise InputError(
            f"{name}: its shape is {name_shape(shape)}, and that of {like.path} is "
            f"{name_shape(like.grid.shape)}. Give an array on the scan's grid."
        )
    widened: dict[str, np.dtype] = {"bool": np.dtype(np.uint8), "float16": np.dtype(np.float32)}
    dtype = widened.get(stored.dtype.name, stored.dtype)
    filename = values.get_filename() if hasattr(values, "get_filename") else None
    return Image(
        path,
        path,
        path,
        header,
        grid,
        volumes,
        dtype,
        0,
        slope,
        intercept,
        compressed=False,
        repetitions=repetitions,
        payload=_ArrayPayload((), 0, dtype, values=stored),
        in_folder=filename is not None and Path(filename) == path,
    )
