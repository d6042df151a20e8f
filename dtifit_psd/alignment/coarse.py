"""Small copies of a whole scan, mask or no mask, made as its volumes are read."""

from math import prod

import numpy as np

from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.subsampling import quantiles

# These are chosen. The most cells of a volume make a head's 4 to 6 mm wide, which is enough to
# measure motion, or about 3 mm, to correct it.
MOST_CELLS, MOST_FINE_CELLS = 56_000, 330_000
DROPOUT, SLIGHT_SLICE = 0.75, 0.3  # of a slice's usual signal; and that, of the brightest slice's
BRIGHTEST = 30.0  # of the 99th percentile
FEWEST_CELLS = 12  # along an axis that is coarsened


def _cell_shape(grid: Grid, most_cells: int) -> np.ndarray:
    """Voxels to a cell along each axis. The shortest edge grows first, so cells are near cubes."""
    shape, voxels = np.array(grid.shape), np.ones(3, int)
    while prod(shape // voxels) > most_cells:
        has_room = shape // (voxels + 1) >= FEWEST_CELLS
        voxels[np.where(has_room, (voxels + 1) * grid.voxel_size, np.inf).argmin()] += 1
    return voxels


class CoarseSeries:
    """Every volume in use, averaged over cells of a few voxels.

    `volumes` is (volumes, z, y, x), which is the order of storage, and `spacing` is in mm along
    x, y and z. Voxels left over at the far edges are dropped.
    """

    def __init__(self, grid: Grid, count: int, most_cells: int = MOST_CELLS) -> None:
        self.grid, self.cell = grid, _cell_shape(grid, most_cells)
        self.spacing = self.cell * grid.voxel_size
        self.origin = (
            (self.cell - 1) / 2 * grid.voxel_size
        )  # from the first voxel to the first cell
        self.volumes = np.zeros((count, *(grid.shape // self.cell)[::-1]), np.float32)

    @np.errstate(all="ignore")
    def add(self, row: int, volume: np.ndarray) -> None:
        """Take in a flat volume. A cell with a sample that is not finite is absent, and NaN."""
        sums = volume.reshape(self.grid.shape[::-1])
        for axis, (cells, width) in enumerate(
            zip(self.volumes[0].shape, self.cell[::-1], strict=True)
        ):
            before = (slice(None),) * axis
            layers = [sums[*before, start : cells * width : width] for start in range(width)]
            sums = layers[0].astype(np.float32)
            for layer in layers[1:]:
                sums += layer
        self.volumes[row] = np.where(np.isfinite(sums), sums, np.nan) / prod(self.cell)

    @np.errstate(all="ignore")
    def drop_dark_slices(self, groups: list[np.ndarray]) -> None:
        """Make absent the slices that lost signal, against the others of their group of volumes.

        Dropout would otherwise pass for a movement through the slices.
        """
        profiles = np.array([np.square(volume).mean(axis=(1, 2)) for volume in self.volumes]) ** 0.5
        for rows in groups:
            ordered = np.sort(np.nan_to_num(profiles[rows]), axis=0)
            usual = ordered[len(rows) // 2]
            full = np.flatnonzero(usual > SLIGHT_SLICE * usual.max())
            ratios = profiles[rows][:, full] / usual[full]
            for row, ratio in zip(rows, ratios, strict=True):
                if (known := ratio[np.isfinite(ratio)]).size:
                    is_dark = ratio <= DROPOUT * quantiles(known, 0.7)
                    self.volumes[row, slice(None) if is_dark.all() else full[is_dark]] = np.nan

    @np.errstate(all="ignore")
    def normalise(self, slope: float, intercept: float) -> None:
        """Once every volume is in, turn stored values into signal, with bright tissue near 1.

        Wild samples are clipped, so that single precision can square whatever is left.
        """
        self.volumes += np.float32(intercept / slope)
        sample = np.abs(self.volumes.ravel()[:: 1 + self.volumes.size // 100_000])
        sample = np.sort(sample[sample > 0])
        if sample.size:
            self.volumes /= np.copysign(sample[len(sample) * 99 // 100], np.float32(slope))
        self.volumes.clip(-BRIGHTEST, BRIGHTEST, out=self.volumes)
