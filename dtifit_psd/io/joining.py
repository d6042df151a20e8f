"""Join several series on one grid into one image with one table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.gradients.shells import REFERENCE_B
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.io.image import Image, count_volumes
from dtifit_psd.notes import Notes, Remedy

# b-values this many times smaller than another series' may be in another unit. Chosen, as are the
# limits in `_check_units`.
OTHER_UNIT = 200


def _same_grid(first: Image, other: Image, notes: Notes) -> Image:
    if first.grid.is_presumed_same(other.grid):
        return replace(other, grid=first.grid)
    if first.grid.voxel_map(other.grid) is None:
        raise InputError(
            f"{other.path} is on another grid ({other.grid}) than {first.path} ({first.grid}), so "
            "they cannot be joined. Fit each alone, or align them first with a tool that also "
            "rotates the directions, such as FSL's eddy."
        )
    if not first.grid.coincides(other.grid):
        text = f"stored as {other.grid.axes}; lined up with the first series' {first.grid.axes}"
        notes.repair(f"{other.path}: {text}", warn=False)
    return other


def join_images(images: Sequence[Image], notes: Notes) -> Image:
    """One image with the volumes of all, on the grid of the first and under its name."""
    first = images[0]
    series = (first, *(_same_grid(first, other, notes) for other in images[1:]))
    volumes, _ = count_volumes([*first.grid.shape, sum(i.volumes for i in series)], first.path)
    joined = replace(
        first, volumes=volumes, series=series, head_start=None, layout=None, own_table=None
    )
    types = [image.dtype for image in series]
    if len({(image.slope, image.intercept) for image in series}) == 1:
        return replace(joined, dtype=np.result_type(*types))
    return replace(joined, dtype=np.result_type(np.float32, *types), slope=1.0, intercept=0.0)


def _entries(
    table: RawTable, image: Image, first_volume: int, exclude: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """One entry a volume. The last volumes may lack theirs if they are excluded."""
    bvals, bvecs = table.columns()
    unlisted = range(first_volume + len(bvals), first_volume + image.volumes)
    if len(bvals) == len(bvecs) <= image.volumes and set(unlisted) <= set(exclude):
        return np.pad(bvals, (0, len(unlisted))), np.pad(bvecs, ((0, len(unlisted)), (0, 0)))
    remedy = Remedy("give each series its own table, in the order of the images")
    if len(bvals) == len(bvecs) == image.volumes - 1:
        advice = f"if its last volume is the scanner's trace image, pass --exclude {unlisted[0]}"
        remedy = Remedy(advice, "--exclude")
    raise InputError(
        f"{image.path} has {image.volumes} volumes, {table.bvals_name} has {len(bvals)} b-values "
        f"and {table.bvecs_name} has {len(bvecs)} directions",
        remedy,
    )


def _check_units(tables: Sequence[RawTable]) -> None:
    """The unit of b is told from the joined table, where a small one would pass for references."""
    largest = [np.nan_to_num(table.columns()[0]).max() for table in tables]
    for table, own in zip(tables, largest, strict=True):
        bvals, bvecs = table.columns()
        directions = np.unique(bvecs[bvals > own / 2].round(2), axis=0)
        weighted = own > 0.05 and (own < 5 or own > REFERENCE_B)  # references are often 5 or 10
        if weighted and len(directions) >= 6 and own < max(largest) / OTHER_UNIT:
            raise InputError(
                f"{table.bvals_name}: its b-values reach {own:g}, and those of another series "
                f"{max(largest):g}, so their units seem to differ. Write them all in s/mm2."
            )


def join_tables(tables: Sequence[RawTable], joined: Image, exclude: Sequence[int]) -> RawTable:
    """The tables of `joined.series`, with all directions in the frame of the first table."""
    all_bvals, all_bvecs, first_volume = [], [], 0
    skipped: list[int] = []
    to_world = [
        from_bvec_frame("world", image.grid.affine) @ table.to_bvec_frame
        for table, image in zip(tables, joined.series, strict=True)
    ]
    for table, image, frame in zip(tables, joined.series, to_world, strict=True):
        bvals, bvecs = _entries(table, image, first_volume, exclude)
        all_bvals.append(bvals)
        all_bvecs.append(
            bvecs if np.allclose(frame, to_world[0]) else bvecs @ frame.T @ to_world[0]
        )
        skipped += [first_volume + volume for volume in table.skipped]
        first_volume += image.volumes
    _check_units(tables)
    return RawTable(
        np.concatenate(all_bvals),
        np.concatenate(all_bvecs).T,
        " + ".join(table.bvals_name for table in tables),
        " + ".join(table.bvecs_name for table in tables),
        tables[0].to_bvec_frame,
        tuple(skipped),
    )
