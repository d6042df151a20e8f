"""Line up a mask or another image with the scan's voxels, or say why that cannot be done."""

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io.files import NIFTI_SUFFIXES
from dtifit_psd.io.image import Image
from dtifit_psd.notes import Notes

# Rodent scans are scaled tenfold to suit tools for the human brain, and units get lost.
DECIMAL_SCALES = (10, 100, 1000, 0.1, 0.01, 0.001)
PARALLEL = 0.999  # the least cosine between axes that count as one; chosen


def _by_axes(scan: Grid, other: Grid) -> np.ndarray | None:
    """The `voxel_map` by the grids' shapes and directions alone, not their place or scale."""
    cosines = (other.affine[:3, :3] / other.voxel_size).T @ (scan.affine[:3, :3] / scan.voxel_size)
    turn = np.where(np.abs(cosines) > PARALLEL, np.sign(cosines), 0).astype(np.int64)
    if np.abs(turn).sum() != 3 or (np.abs(turn) @ scan.shape).tolist() != list(other.shape):
        return None
    mapping = np.eye(4, dtype=np.int64)
    is_reversed = turn.sum(axis=1) < 0
    mapping[:3, :3], mapping[:3, 3] = turn, np.where(is_reversed, np.array(other.shape) - 1, 0)
    return mapping


def _decimal_scale(scan: Grid, other: Grid, mapping: np.ndarray) -> float | None:
    ratios = other.voxel_size / (np.abs(mapping[:3, :3]) @ scan.voxel_size)
    return next((s for s in DECIMAL_SCALES if np.allclose(ratios, s, rtol=1e-3, atol=0)), None)


def _advice(scan: Image, other: Image, by_axes: np.ndarray | None) -> str:
    from dtifit_psd.io.conversions import quoted, with_paths

    names = [image.path.name.lower() for image in (scan, other)]
    resample = "resample it onto the scan"
    if not any(name.endswith((".nrrd", ".nhdr")) for name in names):
        regrid = with_paths("mrgrid {file} regrid -interp nearest {stem}_regridded.nii", other.path)
        resample += f": `{regrid} -template {quoted(scan.path)}`"
    ratio = np.cbrt(
        np.prod(other.grid.voxel_size * other.grid.shape / scan.grid.voxel_size / scan.grid.shape)
    )
    # The limits on that ratio of fields of view are chosen, and only pick the advice.
    if sorted(other.grid.shape) != sorted(scan.grid.shape):
        if 1 / 4 < ratio < 4:
            return f"Make it from the scan, or {resample}."
        return (
            f"Its field of view is {ratio:.3g} times as wide, so one header may have been scaled. "
            "Correct that header first, as resampling would ruin it; or make it from the scan."
        )
    repair = "give it the scan's header"
    if by_axes is not None and not np.array_equal(by_axes, np.eye(4)):
        repair = f"store it as {scan.grid.axes}, and then {repair}"
    elif other.grid.shape == scan.grid.shape and all(n.endswith(NIFTI_SUFFIXES) for n in names):
        repair += f": `fslcpgeom {quoted(scan.path)} {quoted(other.path)} -d`"
    advice = (
        "It has the scan's number of voxels. If it was drawn on them, only its header is wrong, "
        f"and resampling would ruin it; {repair}."
    )
    return f"{advice} If it comes from another scan, {resample}." if 0.7 < ratio < 1.4 else advice


def line_up(scan: Image, other: Image, notes: Notes) -> np.ndarray | None:
    """The map from the scan's voxels to the other image's, or None where they are stored alike."""
    if scan.grid.is_presumed_same(other.grid):
        return None
    if (mapping := scan.grid.voxel_map(other.grid)) is None:
        mapping = _by_axes(scan.grid, other.grid)
        if mapping is None or not (scale := _decimal_scale(scan.grid, other.grid, mapping)):
            raise InputError(
                f"{other.path} is on another grid ({other.grid}) than {scan.path} ({scan.grid}). "
                + _advice(scan, other, mapping)
            )
        text = (
            f"its header makes its voxels {scale:g} times the size of the scan's, "
            "but they are as many; taken voxel for voxel"
        )
        notes.about_scan("scaled-header", other.path, text, repaired=True)
    if np.array_equal(mapping, np.eye(4)):
        return None
    text = f"{other.path}: stored as {other.grid.axes}; lined up with the scan's {scan.grid.axes}"
    notes.repair(text, warn=False)
    return mapping
