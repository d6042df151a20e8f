"""Every map, as rows over a chunk's voxels. Each is computed only when asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dtifit_psd.fitting import quartics, tensors
from dtifit_psd.fitting.design import predict
from dtifit_psd.fitting.tensors import fractional_anisotropy, ratio_or_zero
from dtifit_psd.fitting.voxel_fit import LARGEST_STORED, VoxelFit
from dtifit_psd.solver import symmetric as sym

if TYPE_CHECKING:
    from dtifit_psd.models.kurtosis.maps import KurtosisMaps

UPPER_TRIANGLE = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
INTEGER_MAPS: dict[str, type] = {"iterations": np.int16} | dict.fromkeys(
    ("status", "mask", "outliers", "implausible"), np.uint8
)
# These are made from arrays of (volumes, voxels).
MAPS_OF_SAMPLES = ("sse", "predicted", "outliers", "mean_weighted", "bvals")


@dataclass(frozen=True)
class Orientation:
    """How to present what has a direction. Both matrices start from the bvec frame."""

    to_output: np.ndarray = field(default_factory=lambda: np.eye(3))
    to_world: np.ndarray = field(default_factory=lambda: np.eye(3))
    order: tuple[tuple[int, int], ...] = UPPER_TRIANGLE
    scale: float = 1.0
    kurtosis_order: str = quartics.DIPY_ORDER

    @cached_property
    def tensor_rows(self) -> np.ndarray:
        """The 6 × 6 matrix from orthonormal coordinates to stored components."""
        basis = self.to_output @ sym.unpack(np.eye(6)) @ self.to_output.T
        return self.scale * np.array([basis[:, row, column] for row, column in self.order])

    @cached_property
    def kurtosis_rows(self) -> np.ndarray:
        """The 15 × 15 matrix from a quartic's coefficients to stored components."""
        return quartics.components(self.kurtosis_order) @ quartics.change_of_frame(self.to_output)


class Maps:
    """The maps of one chunk's fit. Each is zero where the fit failed, but for `status`."""

    def __init__(self, fit: VoxelFit, orientation: Orientation) -> None:
        self.fit, self.orientation = fit, orientation

    @np.errstate(all="ignore")
    def rows(self, name: str, float_type: type) -> np.ndarray:
        """The map's values, (components, voxels), in their stored type."""
        if self.fit.design.settings.directional_kurtosis and name in self._directional_maps:
            values = self.where_fitted(self._directional_maps[name])
        else:
            values = RECIPES[name](self)
        return np.atleast_2d(values).astype(INTEGER_MAPS.get(name, float_type))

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
        return self.fit.conventions.reported_fa(fractional_anisotropy(tensor), tensor)

    def colour_fa(self) -> np.ndarray:
        return np.abs(self.orientation.to_world @ self.evecs[0]) * self.fa

    def mode(self) -> np.ndarray:
        return tensors.mode(self.evals)

    @cached_property
    def log_prediction(self) -> np.ndarray:
        return predict(self.fit.matrix, self.fit.estimate.coefficients)

    def where_fitted(self, values: np.ndarray) -> np.ndarray:
        """`values` within the range of float32, and zero where the fit failed."""
        return np.where(self.fit.fitted, np.clip(values, -LARGEST_STORED, LARGEST_STORED), 0)

    def predicted(self) -> np.ndarray:
        return self.where_fitted(np.exp(self.log_prediction) * self.fit.observations.unit)

    def brightness_weighted(self, relative: np.ndarray) -> np.ndarray:
        """Signal times the voxel's brightness, so that sums over a slice follow its tissue. In
        pure noise a prediction can run wild, so it is bounded too."""
        signal, unit = self.fit.observations.signal, self.fit.observations.unit
        bounded = np.minimum(relative, 2 * signal.max(axis=0))
        return self.counted(bounded) * np.where(self.fit.fitted, signal.mean(axis=0) * unit**2, 0)

    def counted(self, values: np.ndarray) -> np.ndarray:
        """Per-sample values, with zero for samples that took no part in the fit."""
        sample_weights = self.fit.observations.sample_weights
        return self.where_fitted(
            values if sample_weights is None else values * (sample_weights > 0)
        )

    def sse(self) -> np.ndarray:
        residual = self.fit.observations.log_signal - self.log_prediction
        return self.counted(residual**2).sum(axis=0)

    @cached_property
    def outlier_probability(self) -> np.ndarray:
        """(volumes, voxels), negative for a sample that is too low; zero unless it was judged."""
        probability = self.fit.estimate.outlier_probability
        if probability is None:
            return np.zeros(self.log_prediction.shape)
        return np.where(self.fit.fitted, probability, 0)

    def outliers(self) -> np.ndarray:
        if self.fit.robust:
            return self.fit.outliers & self.fit.fitted
        from dtifit_psd.fitting.robust import is_outlier

        return is_outlier(self.outlier_probability)

    def mean_weighted(self) -> np.ndarray:
        signal = self.fit.stored.signal()[~self.fit.design.reference]
        return self.where_fitted(np.where(np.isfinite(signal), signal, 0).mean(axis=0))

    def kurtosis(self) -> np.ndarray:
        """FSL's `--kurt`: one term for all directions."""
        term = self.fit.estimate.coefficients[self.fit.design.kurt_column]
        return self.where_fitted(ratio_or_zero(term, self.md**2))

    @cached_property
    def _directional_maps(self) -> dict[str, np.ndarray]:
        from dtifit_psd.models.fsl.directional import directional_maps

        return directional_maps(self.fit, self.evals, self.evecs, self.sse())

    @cached_property
    def dki(self) -> "KurtosisMaps":
        from dtifit_psd.models.kurtosis.maps import KurtosisMaps

        fit = self.fit
        quartic = fit.estimate.coefficients[fit.design.quartic_columns]
        if fit.distortion is not None:
            quartic = quartics.transformed(quartic, np.linalg.inv(fit.distortion).mT)
        return KurtosisMaps(quartic, self.evals, self.evecs)

    def kurtosis_tensor(self) -> np.ndarray:
        quartic = self.dki.tensor(non_negative=self.fit.design.settings.constrained)
        return self.where_fitted(self.orientation.kurtosis_rows @ quartic)

    def effective_bvals(self) -> np.ndarray:
        design, distortion = self.fit.design, self.fit.distortion
        if distortion is None:
            return self.where_fitted(design.table.bvals[:, None])
        return self.where_fitted(design.effective_bvals(distortion))


RECIPES: dict[str, Callable[[Maps], np.ndarray]] = {
    "tensor": lambda m: m.orientation.tensor_rows @ m.fit.tensor,
    "FA": lambda m: m.fa,
    "MD": lambda m: m.md,
    "AD": lambda m: m.evals[0],
    "RD": lambda m: (m.evals[1] + m.evals[2]) / 2,
    "MO": Maps.mode,
    "S0": lambda m: m.fit.s0,
    "L1": lambda m: m.evals[0],
    "L2": lambda m: m.evals[1],
    "L3": lambda m: m.evals[2],
    "V1": lambda m: m.vector(0),
    "V2": lambda m: m.vector(1),
    "V3": lambda m: m.vector(2),
    "iterations": lambda m: np.minimum(m.fit.estimate.iterations, np.iinfo(np.int16).max),
    "status": lambda m: m.fit.status,
    "colorFA": Maps.colour_fa,
    "sse": Maps.sse,
    "gap": lambda m: m.fit.estimate.gap,
    "CL": lambda m: ratio_or_zero(m.evals[0] - m.evals[1], 3 * m.md),
    "CP": lambda m: ratio_or_zero(2 * (m.evals[1] - m.evals[2]), 3 * m.md),
    "CS": lambda m: ratio_or_zero(m.evals[2], m.md),
    "predicted": Maps.predicted,
    "mask": lambda m: m.fit.status != 0,
    "outliers": Maps.outliers,
    "implausible": lambda m: m.fit.implausible,
    # For the kurtosis model:
    "kurtosis": Maps.kurtosis_tensor,
    "MK": lambda m: m.where_fitted(m.dki.mean()),
    "AK": lambda m: m.where_fitted(m.dki.axial()),
    "RK": lambda m: m.where_fitted(m.dki.radial()),
    "MKT": lambda m: m.where_fitted(m.dki.tensor_mean()),
    "KFA": lambda m: m.where_fitted(m.dki.anisotropy()),
    # For `dtifit-psd fsl`:
    "kurt": Maps.kurtosis,
    "cnicope": lambda m: m.where_fitted(m.fit.estimate.coefficients[m.fit.design.confound_columns]),
    "bvals": Maps.effective_bvals,
    # For the gradient check and the report:
    "unconstrained_FA": lambda m: m.where_fitted(
        fractional_anisotropy(m.fit.undistorted(m.fit.estimate.unconstrained))
    ),
    "mean_weighted": Maps.mean_weighted,
    "bvec_V1": lambda m: m.evecs[0],
}
