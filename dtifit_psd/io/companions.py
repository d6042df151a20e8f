"""Files that go with a scan, lined up with its voxels: mask, weights, gradient field, confounds."""

from pathlib import Path

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.io.files import looks_like_image, open_input, split_image_name
from dtifit_psd.io.image import Image
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.same_grid import line_up
from dtifit_psd.io.streaming import Consumer, scaled, stream_volumes
from dtifit_psd.io.tables.text_table import read_matrix
from dtifit_psd.io.voxels import read_first_volume, read_voxels
from dtifit_psd.notes import Notes, name_shape


def is_image(path: Path) -> bool:
    """Whether the file holds an image rather than text."""
    if split_image_name(path)[1].lower().startswith(".img"):
        return True
    if path.exists() and not path.is_file():  # a pipe can be read only once
        return False
    with open_input(path) as stream:
        return looks_like_image(stream.read(348))


def open_companion(path: Path, scan: Image, volumes: int, role: str, notes: Notes) -> Image:
    """Open an image, and `check_companion` it."""
    return check_companion(open_image(path, notes), scan, volumes, role)


def check_companion(image: Image, scan: Image, volumes: int, role: str) -> Image:
    """The image, if it lies on the scan's grid and has as many `volumes` as its `role` needs."""
    if image.volumes != volumes:
        raise InputError(
            f"{image.path}: it has {image.volumes} volumes, and {role} needs {volumes}. "
            "Check the order of the arguments."
        )
    line_up(scan, image, Notes())
    return image


def read_mask(mask: Image, scan: Image, notes: Notes, truncate: bool = False) -> np.ndarray:
    """The ascending numbers of the scan's voxels in which the mask is above zero."""
    values = read_first_volume(mask)
    index = np.flatnonzero(values >= 1 if truncate else values > 0)
    if not index.size:
        raise InputError(
            f"{mask.path}: the mask is empty: 0 of {values.size:,} voxels are "
            f"{'1 or more' if truncate else 'above zero'}. Make it again."
        )
    if (mapping := line_up(scan, mask, notes)) is None:
        return index
    to_scan = np.rint(np.linalg.inv(mapping)).astype(int)
    return np.sort(mask.grid.renumber(index, to_scan, scan.grid))


def read_weights(
    weights: Image, scan: Image, used: np.ndarray, index: np.ndarray, notes: Notes
) -> np.ndarray:
    """Scaled weights (volumes `used`, voxels), for the scan's voxels numbered `index`."""
    if (mapping := line_up(scan, weights, notes)) is not None:
        index = scan.grid.renumber(index, mapping, weights.grid)
    return scaled(weights, read_voxels(weights, used, index))


def stream_lined_up(other: Image, scan: Image, used: np.ndarray, consume: Consumer) -> None:
    """Call consume(row, volume) for the volumes `used`: scaled, and flat over the scan's grid."""
    order: np.ndarray | slice = slice(None)
    if (mapping := line_up(scan, other, Notes())) is not None:
        order = scan.grid.renumber(np.arange(scan.grid.size), mapping, other.grid)
    stream_volumes(other, used, lambda row, volume: consume(row, scaled(other, volume)[order]))


def read_grad_dev(field: Image, scan: Image, index: np.ndarray) -> np.ndarray:
    """The nine deviations (9, voxels), in the bvec frame, of the voxels numbered `index`."""
    if line_up(scan, field, Notes()) is not None:
        raise InputError(
            f"{field.path} is stored as {field.grid.axes} and {scan.path} as {scan.grid.axes}, so "
            "the frame of its components is unclear. Compute it on the scan's own grid."
        )
    return scaled(field, read_voxels(field, np.arange(9), index))


def read_outlier_map(path: Path, scan: Image, table: GradientTable | None = None) -> np.ndarray:
    """Weights (volumes used or all, slices) from eddy's table, in which 1 marks an outlier."""
    flags, expected = read_matrix(path), (scan.volumes, scan.grid.shape[2])
    if flags.shape != expected and flags.T.shape != expected:
        raise InputError(
            f"{path}: found {name_shape(flags.shape)} numbers, but {scan.path} has {expected[0]} "
            f"volumes of {expected[1]} slices. Give eddy's outlier map for this scan."
        )
    if not np.isin(flags, (0, 1)).all():
        raise InputError(
            f"{path}: an outlier map holds only 0 and 1. Give eddy's .eddy_outlier_map, "
            "or other weights as a 4D image."
        )
    return 1 - (flags if flags.shape == expected else flags.T)[table.used if table else ...]


def read_confounds(path: Path, table: GradientTable) -> np.ndarray:
    """(volumes used, K) regressors."""
    matrix = read_matrix(path)
    matrix = matrix if len(matrix) == table.volumes else matrix.T
    if len(matrix) != table.volumes or not np.isfinite(matrix).all():
        raise InputError(
            f"{path}: found {name_shape(matrix.T.shape)} numbers. Confounds need one row of finite "
            f"numbers for each of the {table.volumes} volumes."
        )
    return matrix[table.used]
