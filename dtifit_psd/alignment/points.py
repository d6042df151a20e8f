"""The places at which coarse volumes are compared, and how a pose moves them.

Volumes are (z, y, x). A pose is a 3 × 4 matrix [A | t] along the voxel axes x, y and z: what the
template shows at p, measured from the middle of the tissue, the volume shows at
p + A·p / radius + t. So each of its entries is a displacement in mm.
"""

import numpy as np

from dtifit_psd.imaging.blur import gaussian_blur
from dtifit_psd.imaging.interpolation import trilinear
from dtifit_psd.imaging.subsampling import scattered
from dtifit_psd.imaging.tissue import is_tissue

THINNEST = 8  # cells; along a shorter axis no movement can be followed
MOST_POINTS, FEWEST_POINTS = 2000, 100
SURROUND = 3  # cells, into which tissue may move
PATCH_WIDTH = 0.5  # of the radius


def followed_axes(volumes: np.ndarray) -> np.ndarray:
    """For x, y and z, whether the volumes are long enough to show a movement along it."""
    return np.array(volumes.shape[:-4:-1]) >= THINNEST


def cells_near_tissue(template: np.ndarray) -> np.ndarray:
    """An even sample of the cells in and just round the tissue, as (3, points) along x, y, z."""
    followed = followed_axes(template)
    tissue = is_tissue(template.ravel()).reshape(template.shape) & (template > 0)
    cells = np.array(np.nonzero(gaussian_blur(tissue, 1.0 * followed, reach=3) > 0.1)[::-1])
    # The outermost layer is where anatomy enters and leaves the image.
    inner = (cells > 0) & (cells < np.array(template.shape[::-1])[:, None] - 1)
    cells = cells[:, inner[followed].all(axis=0)]
    count = cells.shape[1]
    return cells[:, scattered(np.arange(count)) * count < MOST_POINTS]


def cropped_to(cells: np.ndarray, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`cells`, and a view of `volumes`, without the background that lies far from every cell."""
    first = (cells.min(axis=1) - SURROUND).clip(0)
    box = map(slice, first[::-1], cells.max(axis=1)[::-1] + SURROUND + 1)
    return cells - first[:, None], volumes[:, *box]


class Points:
    """`cells` (3, points) of volumes whose cells are `spacing` mm apart, grouped into patches.

    Filters and steps are measured in `cell_width`, which is `scale` times a typical cell's.
    """

    def __init__(
        self, cells: np.ndarray, spacing: np.ndarray, followed: np.ndarray, scale: float = 1.0
    ) -> None:
        self.spacing, self.followed, self.scale = spacing, followed, scale
        self.cell_width = scale * float(np.median(spacing[followed]))
        self.free = np.outer(followed, [*followed, True])  # the entries of a pose that may change
        self.middle = cells.mean(axis=1, keepdims=True)
        offsets = (cells - self.middle) * spacing[:, None]
        self.radius = float(np.sqrt((offsets[followed] ** 2).sum(axis=0).mean()))

        corners = np.floor(offsets / (PATCH_WIDTH * self.radius)).astype(int)
        labels = [1, 1 << 16, 1 << 32] @ corners
        order = np.argsort(labels, kind="stable")
        _, self._patch_starts, self.patch_sizes = np.unique(
            labels[order], return_index=True, return_counts=True
        )
        self.cells = cells[:, order]
        self.levers = self.levers_of(self.cells)

    def levers_of(self, cells: np.ndarray) -> np.ndarray:
        """What a pose multiplies to give each cell's displacement, (4, cells)."""
        offsets = (cells - self.middle) * self.spacing[:, None] / self.radius
        return np.array([*offsets, np.ones(cells.shape[1])], np.float32)

    def blurred(self, volumes: np.ndarray, width: float) -> np.ndarray:
        """`volumes` under a Gaussian of `width` typical cells, along the axes that are followed."""
        return gaussian_blur(volumes, width * self.followed * self.cell_width / self.spacing)

    def values(self, volume: np.ndarray) -> np.ndarray:
        return volume[..., *self.cells[::-1]]

    def sum_by_patch(self, values: np.ndarray) -> np.ndarray:
        """From (..., points) to (..., patches)."""
        return np.add.reduceat(values, self._patch_starts, axis=-1)

    def spread_over_patches(self, values: np.ndarray) -> np.ndarray:
        """From (..., patches) to (..., points)."""
        return np.repeat(values, self.patch_sizes, axis=-1)

    def sample(
        self, volumes: np.ndarray, rows: np.ndarray, poses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`volumes[rows]` under their poses, and which points stay in the image: (rows, points)."""
        return self._interpolate(volumes, rows, poses, self.cells, self.levers)

    def realigned(self, volumes: np.ndarray, rows: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """The whole of `volumes[rows]`, each brought back from its pose."""
        cells = np.indices(volumes.shape[1:]).reshape(3, -1)[::-1]
        values, _ = self._interpolate(volumes, rows, poses, cells, self.levers_of(cells))
        return values.reshape(len(rows), *volumes.shape[1:])

    def _interpolate(
        self,
        volumes: np.ndarray,
        rows: np.ndarray,
        poses: np.ndarray,
        cells: np.ndarray,
        levers: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        shape = volumes.shape[:0:-1]
        at = (poses / self.spacing[:, None]).astype(np.float32) @ levers
        at += cells.astype(np.float32)
        inside = ((at >= 0) & (at <= np.array(shape, np.float32)[:, None] - 1)).all(axis=1)
        first = volumes[0].size * rows[:, None]
        return trilinear(volumes.ravel().take, shape, at.swapaxes(0, 1), first), inside

    def jacobian(self, template: np.ndarray) -> np.ndarray:
        """How the template's values change with each free entry of a pose: (entries, points)."""
        slopes = [
            self.values(np.gradient(template, self.spacing[axis], axis=2 - axis))
            for axis in np.flatnonzero(self.followed)
        ]
        levers = self.levers[[*self.followed, True]]
        return np.array([slope * lever for slope in slopes for lever in levers], np.float32)
