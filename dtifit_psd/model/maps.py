"""Every map, as rows over a chunk's voxels. Each is computed only when asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dtifit_psd.model import tensors
from dtifit_psd.model.design import predict
from dtifit_psd.model.directional_kurtosis import DirectionalFit, fit_directional_kurtosis
from dtifit_psd.model.fitting import LARGEST_STORED, VoxelFit
from dtifit_psd.model.kurtosis import quartics
from dtifit_psd.model.kurtosis.maps import KurtosisMaps
from dtifit_psd.model.robust import is_outlier
from dtifit_psd.solver import symmetric as sym

UPPER_TRIANGLE = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
INTEGER_MAPS: dict[str, type] = {"iterations": np.int16} | dict.fromkeys(
    ("status", "mask", "outliers", "implausible"), np.uint8
)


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


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)


def _squared_deviation(x: np.ndarray) -> np.ndarray:
    """‖X − MD·I‖², by differences, so that an isotropic tensor gives exactly zero."""
    diagonal = (x[0] - x[3]) ** 2 + (x[3] - x[5]) ** 2 + (x[5] - x[0]) ** 2
    return diagonal / 3 + x[1] ** 2 + x[2] ** 2 + x[4] ** 2


def fractional_anisotropy(x: np.ndarray) -> np.ndarray:
    return np.sqrt(_ratio(1.5 * _squared_deviation(x), np.einsum("iv,iv->v", x, x)))


def _as_fsl(fa: np.ndarray, x: np.ndarray) -> np.ndarray:
    """FSL gives a tiny tensor no anisotropy."""
    return np.where((x**2).sum(axis=0) <= 1e-10, 0, fa)


def _mode(evals: np.ndarray) -> np.ndarray:
    md = evals.mean(axis=0)
    a, b, c = evals - md
    size = np.sqrt(a * a + b * b + c * c)
    size[size <= 1e-12 * np.abs(md)] = 0  # isotropic, but for rounding
    return np.clip(_ratio(3 * np.sqrt(6) * a * b * c, size * size * size), -1, 1)


class Maps:
    def __init__(self, fit: VoxelFit, orientation: Orientation) -> None:
        self.fit, self.orientation = fit, orientation

    @np.errstate(all="ignore")
    def rows(self, name: str, float_type: type) -> np.ndarray:
        """The map's values, (components, voxels), in their stored type."""
        if self.fit.design.settings.directional_kurtosis and name in DIRECTIONAL_RECIPES:
            values = self.where_fitted(DIRECTIONAL_RECIPES[name](self._directional_fit))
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
        return self._eigensystem[0]

    def vector(self, rank: int) -> np.ndarray:
        return self.orientation.to_output @ self._eigensystem[1][rank]

    @cached_property
    def md(self) -> np.ndarray:
        return tensors.trace(self.fit.tensor) / 3

    @cached_property
    def fa(self) -> np.ndarray:
        fa = fractional_anisotropy(self.fit.tensor)
        return _as_fsl(fa, self.fit.tensor) if self.fit.design.settings.fsl_rules else fa

    def colour_fa(self) -> np.ndarray:
        return np.abs(self.orientation.to_world @ self._eigensystem[1][0]) * self.fa

    def mode(self) -> np.ndarray:
        return _mode(self.evals)

    @cached_property
    def log_prediction(self) -> np.ndarray:
        return predict(self.fit.matrix, self.fit.estimate.coefficients)

    def where_fitted(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.fit.fitted, np.clip(values, -LARGEST_STORED, LARGEST_STORED), 0)

    def predicted(self) -> np.ndarray:
        return self.where_fitted(np.exp(self.log_prediction) * self.fit.observations.unit)

    def emphasised(self, relative: np.ndarray) -> np.ndarray:
        """Signal times the voxel's brightness, so that sums over a slice follow its tissue. In
        pure noise a prediction can run wild, so it is bounded too."""
        signal, unit = self.fit.observations.signal, self.fit.observations.unit
        bounded = np.minimum(relative, 2 * signal.max(axis=0))
        return self.counted(bounded) * np.where(self.fit.fitted, signal.mean(axis=0) * unit**2, 0)

    def counted(self, values: np.ndarray) -> np.ndarray:
        """Per-sample values, with zero for samples that took no part in the fit."""
        prior = self.fit.observations.prior
        return self.where_fitted(values if prior is None else values * (prior > 0))

    def sse(self) -> np.ndarray:
        residual = self.fit.observations.log_signal - self.log_prediction
        return self.counted(residual**2).sum(axis=0)

    @cached_property
    def doubt(self) -> np.ndarray:
        doubt = self.fit.estimate.doubt
        return np.zeros(self.log_prediction.shape) if doubt is None else doubt * self.fit.fitted

    def outliers(self) -> np.ndarray:
        return is_outlier(self.doubt)

    def mean_weighted(self) -> np.ndarray:
        signal = self.fit.stored.signal()[~self.fit.design.reference]
        return self.where_fitted(np.where(np.isfinite(signal), signal, 0).mean(axis=0))

    def kurtosis(self) -> np.ndarray:
        """FSL's `--kurt`: one term for all directions."""
        term = self.fit.estimate.coefficients[self.fit.design.kurt_column]
        return self.where_fitted(_ratio(term, self.md**2))

    @cached_property
    def _directional_fit(self) -> DirectionalFit:
        return fit_directional_kurtosis(self.fit, *self._eigensystem, self.sse())

    @cached_property
    def dki(self) -> KurtosisMaps:
        fit = self.fit
        quartic = fit.estimate.coefficients[fit.design.quartic_columns]
        if fit.distortion is not None:
            quartic = quartics.transformed(quartic, np.linalg.inv(fit.distortion).mT)
        return KurtosisMaps(quartic, *self._eigensystem)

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
    "CL": lambda m: _ratio(m.evals[0] - m.evals[1], 3 * m.md),
    "CP": lambda m: _ratio(2 * (m.evals[1] - m.evals[2]), 3 * m.md),
    "CS": lambda m: _ratio(m.evals[2], m.md),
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
    "bvec_V1": lambda m: m._eigensystem[1][0],
}

# Under FSL's `--kurtdir` these come from a second fit, and the tensor and its vectors do not.
DIRECTIONAL_RECIPES: dict[str, Callable[[DirectionalFit], np.ndarray]] = {
    "FA": lambda second: _as_fsl(fractional_anisotropy(second.diagonal_tensor), second.evals),
    "MD": lambda second: second.evals.mean(axis=0),
    "MO": lambda second: _mode(second.evals),
    "S0": lambda second: second.s0,
    "L1": lambda second: second.evals[0],
    "L2": lambda second: second.evals[1],
    "L3": lambda second: second.evals[2],
    "sse": lambda second: second.sse,
    "kurt1": lambda second: second.kurtosis[0],
    "kurt2": lambda second: second.kurtosis[1],
    "kurt3": lambda second: second.kurtosis[2],
}
