"""The voxels of a scan that are to be fitted, with all that goes with each."""

from dataclasses import dataclass, field, replace
from math import prod
from types import EllipsisType
from typing import TYPE_CHECKING

import numpy as np

from dtifit_psd.fitting.samples import Stored
from dtifit_psd.io.voxels import SamplesOnDisk
from dtifit_psd.pipeline.mean_images import MeanImages

if TYPE_CHECKING:
    from dtifit_psd.fitting.robust.mixture import Rates

Rows = dict[str, np.ndarray]  # each (components, voxels)


class SamplesInVolumes:
    """Stands in for the columns `index` of flat volumes, which spares a second copy of a scan."""

    def __init__(self, volumes: np.ndarray, index: np.ndarray) -> None:
        self.volumes, self.index = volumes, index

    def __getitem__(self, key: tuple[EllipsisType, slice | np.ndarray]) -> np.ndarray:
        return self.volumes.take(self.index[key[1]], axis=1)


Samples = np.ndarray | SamplesOnDisk | SamplesInVolumes


@dataclass(frozen=True)
class Voxels:
    """What there is to fit. The arrays that `part` cuts have voxels along their last axis."""

    samples: Samples
    numbers: np.ndarray  # in the grid, with its first axis fastest
    weights: np.ndarray | None = None
    grad_dev: np.ndarray | None = None
    shape: tuple[int, ...] = ()  # of the grid; slices run along the third axis
    slice_weights: np.ndarray | None = None  # (volumes, slices)
    outlier_rates: "Rates | None" = None  # for each slice
    slope: float = 1.0
    intercept: float = 0.0
    voxel_size: tuple[float, ...] = (1.0, 1.0, 1.0)  # along the grid's axes, in any one unit
    kept: Rows = field(default_factory=dict)  # a `Fitted.kept`, if they have been fitted already
    gains_differ: bool = False  # between joined series, which has been warned of
    was_denoised: bool | None = None  # beforehand; None until it has been judged
    mean_images: MeanImages | None = None  # the automatic mask's, for whoever watched the volumes

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def slice_count(self) -> int:
        return prod(self.shape[2:])

    @property
    def slices(self) -> np.ndarray:
        return self.numbers // prod(self.shape[:2])

    def part(self, which: slice | np.ndarray) -> "Voxels":
        """The voxels at these positions. Samples on disk are read now."""
        names = ("samples", "numbers", "weights", "grad_dev")
        present = {name: value for name in names if (value := getattr(self, name)) is not None}
        kept = {name: rows[:, which] for name, rows in self.kept.items()}
        cut = {name: values[..., which] for name, values in present.items()}
        return replace(self, kept=kept, mean_images=None, **cut)

    @property
    def stored(self) -> Stored:
        return Stored(self.samples[..., :], self.slope, self.intercept)

    @property
    def has_weights(self) -> bool:
        return self.weights is not None or self.slice_weights is not None

    def sample_weights(self) -> np.ndarray | None:
        """The user's weights, (volumes, voxels); None for all ones."""
        if self.slice_weights is not None:
            return self.slice_weights.take(self.slices, axis=1)
        return None if self.weights is None else self.weights.astype(np.float64, order="C")

    def rates(self) -> "Rates | None":
        """What the robust method expects of these voxels; None for any other method."""
        if self.outlier_rates is None:
            return None
        from dtifit_psd.fitting.robust.mixture import Rates

        return Rates(*self.outlier_rates)._replace(slices=self.slices)

    def sum_by_slice(self, values: np.ndarray) -> np.ndarray:
        """From `values` (rows, voxels) to (rows, slices of the grid)."""
        slices = self.slices
        if values.dtype == bool:  # few are true, so it is faster to count those
            rows, voxels = np.divmod(np.flatnonzero(values), len(self))
            shape = len(values), self.slice_count
            counts = np.bincount(rows * shape[1] + slices[voxels], minlength=prod(shape))
            return counts.reshape(shape).astype(float)
        runs = np.flatnonzero(np.diff(slices, prepend=-1))
        sums = np.zeros((self.slice_count, len(values)))
        np.add.at(sums, slices[runs], np.add.reduceat(values, runs, axis=1, dtype=float).T)
        return sums.T
