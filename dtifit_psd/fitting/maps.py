"""What a model's recipes make their maps of, as rows over a chunk's voxels, each when asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from dtifit_psd.fitting import quartics, tensors
from dtifit_psd.fitting.tensors import fractional_anisotropy
from dtifit_psd.fitting.voxel_fit import LARGEST_STORED, VoxelFit
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.solver import symmetric as sym

UPPER_TRIANGLE = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
STORED_TYPES = {"flag": np.uint8, "uint8": np.uint8, "int16": np.int16}
Shared = TypeVar("Shared")


@dataclass(frozen=True)
class Orientation:
    """How to present what has a direction. Both matrices start from the bvec frame."""

    to_output: np.ndarray = field(default_factory=lambda: np.eye(3))
    to_world: np.ndarray = field(default_factory=lambda: np.eye(3))
    order: tuple[tuple[int, int], ...] = UPPER_TRIANGLE
    scale: float = 1.0
    quartic_order: str = quartics.DIPY_ORDER

    @cached_property
    def tensor_rows(self) -> np.ndarray:
        """The 6 × 6 matrix from orthonormal coordinates to stored components."""
        basis = self.to_output @ sym.unpack(np.eye(6)) @ self.to_output.T
        return self.scale * np.array([basis[:, row, column] for row, column in self.order])

    @cached_property
    def quartic_rows(self) -> np.ndarray:
        """The 15 × 15 matrix from a quartic's coefficients to stored components."""
        return quartics.components(self.quartic_order) @ quartics.change_of_frame(self.to_output)


class Maps:
    """The maps of one chunk's fit. Each is zero where the fit failed, but for `status`."""

    def __init__(self, fit: VoxelFit, orientation: Orientation) -> None:
        self.fit, self.orientation = fit, orientation
        self._shared: dict[Callable[..., Any], Any] = {}

    @np.errstate(all="ignore")
    def rows(self, name: str, float_type: type) -> np.ndarray:
        """The map's values, (components, voxels), in their stored type."""
        model = self.fit.design.model
        dtype = STORED_TYPES.get(model.spec.map_named[name].dtype, float_type)
        return np.atleast_2d(model.recipes[name](self)).astype(dtype)

    def shared(self, compute: Callable[["Maps"], Shared]) -> Shared:
        """compute(self), which several recipes need and only the first pays for."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        return self._shared[compute]

    @cached_property
    def _eigensystem(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = tensors.eigensystem(self.fit.tensor)
        vectors[..., ~self.fit.fitted] = 0
        return values, vectors

    @property
    def evals(self) -> np.ndarray:
        """(3, voxels), descending."""
        return self._eigensystem[0]

    @property
    def evecs(self) -> np.ndarray:
        """(3, 3, voxels), by eigenvalue and then by component, in the bvec frame."""
        return self._eigensystem[1]

    def vector(self, rank: int) -> np.ndarray:
        """An eigenvector in the output's frame. Rank 0 is V1."""
        return self.orientation.to_output @ self.evecs[rank]

    @cached_property
    def md(self) -> np.ndarray:
        return tensors.trace(self.fit.tensor) / 3

    @cached_property
    def fa(self) -> np.ndarray:
        tensor = self.fit.tensor
        return self.fit.design.model.conventions.reported_fa(fractional_anisotropy(tensor), tensor)

    def colour_fa(self) -> np.ndarray:
        return np.abs(self.orientation.to_world @ self.evecs[0]) * self.fa

    def mode(self) -> np.ndarray:
        return tensors.mode(self.evals)

    @cached_property
    def log_prediction(self) -> np.ndarray:
        return self.fit.design.model.log_signal(
            self.fit.chunk.matrix, self.fit.estimate.coefficients
        )

    def where_fitted(self, values: np.ndarray) -> np.ndarray:
        """`values` within the range of float32, and zero where the fit failed."""
        return np.where(self.fit.fitted, np.clip(values, -LARGEST_STORED, LARGEST_STORED), 0)

    def predicted(self) -> np.ndarray:
        return self.where_fitted(np.exp(self.log_prediction) * self.fit.unit)

    def sse(self) -> np.ndarray:
        observations = self.fit.observations
        squares = (observations.log_signal - self.log_prediction) ** 2
        if observations.sample_weights is not None:
            squares *= observations.sample_weights > 0
        return self.where_fitted(squares).sum(axis=0)

    def outliers(self) -> np.ndarray:
        return self.fit.outliers

    def mean_weighted(self) -> np.ndarray:
        chunk, weighted = self.fit.chunk, ~self.fit.design.reference
        signal = chunk.stored.signal()
        if chunk.weights is not None:
            signal[chunk.weights == 0] = np.nan
        return self.where_fitted(mean_of_present(signal[weighted]))
