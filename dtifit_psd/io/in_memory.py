"""Describe a nibabel image that is in memory, so that masks and maps can be put on its grid."""

from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.spatialimages import SpatialImage

from dtifit_psd.io.formats.common import nifti_geometry, oriented_grid
from dtifit_psd.io.grid import read_grid
from dtifit_psd.io.image import Image, count_volumes
from dtifit_psd.notes import Notes


def describe_image(image: SpatialImage, name: str, notes: Notes) -> Image:
    """Its grid and number of volumes, called `name` in messages. No voxel can be read from it."""
    path, sizes = Path(name), [*image.shape, 1, 1][: max(len(image.shape), 3)]
    volumes, repetitions = count_volumes(sizes, path)
    header, shape = image.header.copy(), tuple(sizes[:3])
    if isinstance(header, Nifti1Header):
        grid = read_grid(header, shape, name, notes)
    # The affine of an image in memory may have been changed without its header.
    if not isinstance(header, Nifti1Header) or not _agree(image.affine, header.get_best_affine()):
        affine = header.get_best_affine() if image.affine is None else image.affine
        grid = oriented_grid(shape, np.array(affine, float), path)
        header = nifti_geometry(grid)
    dtype = np.dtype(image.get_data_dtype())
    return Image(
        path, path, path, header, grid, volumes, dtype, 0, 1, 0, False, repetitions=repetitions
    )


def _agree(affine: np.ndarray | None, in_header: np.ndarray) -> bool:
    return affine is None or np.allclose(affine, in_header, rtol=1e-5, atol=1e-5)
