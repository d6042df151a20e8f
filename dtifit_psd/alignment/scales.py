"""The coarse volumes at one blur, and the points at which they are compared."""

import numpy as np

from dtifit_psd.alignment.coarse import CoarseSeries
from dtifit_psd.alignment.poses import EDDY_TERMS, TURN, Poses, evaluate, homogeneous, scaling
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.imaging.blur import gaussian_blur
from dtifit_psd.imaging.interpolation import sample_with_slopes
from dtifit_psd.imaging.subsampling import quantiles
from dtifit_psd.imaging.tissue import is_tissue
from dtifit_psd.threads import map_on_threads

# These are chosen.
THINNEST = 8  # cells; along a shorter axis no movement is followed
FEWEST_CELLS = 100  # of tissue
SURROUND = 0.25  # of the radius: the air that is kept round the tissue, to move into
LEAST_PRESENT = 0.4  # of a blurred cell's weight
STRONGEST_EDGES = 0.97  # a quantile, above which an edge draws no more points
WORTH_THREADS = 200_000  # samples
# The R3 sequence: multiples of these fill a cube evenly.
EVEN_STEPS = 1.2207440846 ** -np.arange(1.0, 4.0)


class Anatomy:
    """The part of a series that holds tissue, judged by the mean of the volumes `rows`."""

    def __init__(self, series: CoarseSeries, rows: np.ndarray) -> None:
        self.spacing, shape = series.spacing, np.array(series.volumes.shape[:0:-1])
        self.followed = shape >= THINNEST
        can_turn = [np.delete(self.followed, about).all() for about in range(3)]
        self.is_free = np.append(self.followed, can_turn)  # of the head's six unknowns
        mean = mean_of_present(series.volumes[row] for row in rows)
        mean = gaussian_blur(mean.astype(np.float32), self.followed * 0.7)
        cells = np.array(np.nonzero(is_tissue(mean.ravel()).reshape(mean.shape) & (mean > 0))[::-1])
        self.is_usable = self.followed.sum() >= 2 and cells.shape[1] >= FEWEST_CELLS
        if not self.is_usable:
            return
        self.cell_width = float(np.exp(np.log(self.spacing[self.followed]).mean()))
        self.tissue = cells * self.spacing[:, None] + series.origin[:, None]  # (3, cells)
        self.centre = self.tissue.mean(axis=1)
        self.radius = float(np.sqrt(self.tissue.var(axis=1)[self.followed].sum()))
        air = np.ceil(SURROUND * self.radius / self.spacing).astype(int)
        first, end = (cells.min(axis=1) - air).clip(0), cells.max(axis=1) + air + 1
        self.volumes = series.volumes[:, *map(slice, first[::-1], end[::-1])]
        self.to_mm = scaling(self.spacing, series.origin + first * self.spacing)

    def in_mm(self, cells: np.ndarray) -> np.ndarray:
        return (self.to_mm @ homogeneous(cells))[:3]

    def jacobian(self, slopes: np.ndarray, cells: np.ndarray, axis: int, terms: int) -> np.ndarray:
        """How values with `slopes` (..., 3, points) change with the head's six unknowns and with
        so many eddy `terms`, for small turns: (..., 6 + terms, points)."""
        arms = homogeneous((self.in_mm(cells) - self.centre[:, None]) / self.radius).astype("f4")
        x, y, z = np.moveaxis(slopes, -2, 0)
        turns = arms[1] * z - arms[2] * y, arms[2] * x - arms[0] * z, arms[0] * y - arms[1] * x
        eddy = ((x, y, z)[axis] * (arms[i] * arms[j]) for i, j in EDDY_TERMS[:terms])
        return np.stack([x, y, z, *map(np.multiply, turns, self.is_free[TURN]), *eddy], axis=-2)


class Scale:
    """The `anatomy` under a Gaussian of `width` mm. An absent cell is NaN."""

    def __init__(self, anatomy: Anatomy, width: float, jobs: int) -> None:
        self.anatomy, self.width, self.jobs = anatomy, width, jobs
        self.widths = width * anatomy.followed / anatomy.spacing
        self.volumes = map_on_threads(self._blurred, list(anatomy.volumes), jobs)

    def _blurred(self, volume: np.ndarray) -> np.ndarray:
        blurred = gaussian_blur(volume, self.widths, reach=3)
        if (absent := np.isnan(volume)).any():
            blurred[gaussian_blur(absent.astype("f4"), self.widths) > 1 - LEAST_PRESENT] = np.nan
        return blurred

    def mean(self, rows: np.ndarray) -> np.ndarray:
        return mean_of_present(self.volumes[row] for row in rows).astype(np.float32)

    def edge_points(
        self, image: np.ndarray, count: int, within: np.ndarray | bool = True, draw: int = 0
    ) -> np.ndarray:
        """Cells (3, count), drawn by the strength of the image's edges. Each `draw` gives others.

        They lie off the grid, so that no shift is favoured for interpolating the noise away.
        """
        followed, spacing = self.anatomy.followed, self.anatomy.spacing
        slopes = (np.gradient(image, spacing[a], axis=2 - a) for a in np.flatnonzero(followed))
        strength = np.ravel(sum(slope * slope for slope in slopes) * within)
        if not (edges := np.flatnonzero(strength > 0)).size:
            return np.zeros((3, 0), np.float32)
        cap = quantiles(strength[edges[:: 1 + len(edges) // 10_000]], STRONGEST_EDGES)
        total = np.cumsum(np.minimum(strength[edges], cap), dtype=float)
        numbers = np.arange(count) + (0.5 + draw * EVEN_STEPS[0]) % 1
        chosen = edges[np.searchsorted(total, numbers / count * total[-1])]
        jitter = np.outer(EVEN_STEPS, np.arange(count) + draw * count) % 1 - 0.5
        cells = np.unravel_index(chosen, image.shape)[::-1] + jitter * followed[:, None]
        return cells.astype(np.float32)

    def sample(self, rows: np.ndarray, poses: Poses, cells: np.ndarray) -> np.ndarray:
        """What the volumes `rows` show of the head at `cells`, given their `poses`.

        It is (rows, 4, points): the value, and its slopes per mm. All four are NaN where the sample
        is absent, or so near the image's edge that the blur is one-sided.
        """
        anatomy, samples = self.anatomy, np.empty((len(rows), 4, cells.shape[1]), np.float32)
        located = evaluate(poses.forms(anatomy.to_mm), cells)
        margins = np.where(anatomy.followed, self.widths.clip(0.5, 1.5), -np.inf)[:, None]
        last = np.array(self.volumes[0].shape[::-1])[:, None] - 1
        near, far = margins.astype("f4"), (last - margins).astype("f4")

        def sample_volume(n: int) -> None:
            sample_with_slopes(self.volumes[rows[n]], located[n, :3], samples[n])

        jobs = self.jobs if samples[:, 0].size > WORTH_THREADS else 1
        map_on_threads(sample_volume, range(len(rows)), jobs)
        inside = ((located[:, :3] > near) & (located[:, :3] < far)).all(axis=1)
        samples *= np.where(inside, located[:, 3], np.nan)[:, None]
        samples *= np.array([1, *(anatomy.followed / anatomy.spacing)], np.float32)[:, None]
        return samples
