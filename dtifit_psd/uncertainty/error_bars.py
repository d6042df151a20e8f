"""Standard errors of a model's maps, and the cone of uncertainty round V1.

The maps bend too sharply for a derivative to carry the noise, and so does the constraint. So each
fit is displaced in 32 fixed ways that have its estimate's covariance, each displaced fit is
constrained as it was itself, and the maps' scatter over them is measured. A denoised fit has the
covariance of its posterior.
"""

from dataclasses import replace
from functools import cached_property
from itertools import combinations, product

import numpy as np

from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.least_squares import LinearFit, weighted_fit
from dtifit_psd.fitting.maps import Maps, Orientation
from dtifit_psd.fitting.tensors import OTHER_COLUMNS, TENSOR_COLUMNS, TENSOR_SIZE
from dtifit_psd.fitting.voxel_fit import LARGEST_STORED, VoxelFit
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.uncertainty import precision
from dtifit_psd.uncertainty.residuals import predicted_signal, sample_weights

SUFFIX = "_sd"  # of a standard error's name, after that of its map
# Half the corners of a cube: mean 0 and covariance I. Reversing an eigenvector negates two
# coordinates, which leaves this set as it is, so the errors do not depend on the frame.
CORNERS = np.array([signs for signs in product((-1.0, 1.0), repeat=6) if np.prod(signs) > 0])
# For further coefficients: products of two coordinates, which are as uncorrelated with all others.
FURTHER_SIGNS = np.array([one * other for one, other in combinations(CORNERS.T, 2)]).T
# Derived: the 95th percentile of z₁² + r·z₂², for standard normal z, at r = 0, 0.25, ... 1.
PERCENTILES = (3.841, 4.145, 4.625, 5.27, 5.991)
UNKNOWN_DIRECTION = 90.0  # degrees


class ErrorBars:
    """Of a chunk's fit, and zero where that failed.

    `noise` is in the scan's units, and `freedom` is the degrees of freedom that it rests on.
    `posterior` is a denoised fit's packed precision, (any, voxels), and zero where it is plain.
    """

    def __init__(
        self,
        fit: VoxelFit,
        noise: np.ndarray,
        freedom: np.ndarray,
        posterior: np.ndarray | None = None,
    ) -> None:
        self.fit, self.freedom = fit, freedom
        self.predicted, distortion = predicted_signal(fit), fit.chunk.distortion
        matrices = precision.unit_precision(fit, self.predicted)
        self.is_denoised = np.zeros(len(noise), bool) if posterior is None else posterior[0] > 0
        if posterior is not None:
            per_unit = sym.unpack(posterior.T * np.square(noise / fit.unit)[:, None])
            matrices[self.is_denoised] = per_unit[self.is_denoised]
        self.without_s0 = precision.eliminate_s0(matrices)[0]
        constrained = fit.design.constrained_columns
        self.whole_covariance = np.linalg.inv(self.without_s0)[:, constrained, constrained]
        covariance = self.whole_covariance[:, TENSOR_COLUMNS, TENSOR_COLUMNS]
        scale = noise / fit.unit / precision.typical_b(fit.design)
        self.scale = np.where(fit.fitted, scale, 0)

        self.values, vectors = tensors.eigensystem(fit.tensor)
        # From the eigenvectors' frame to the fitted coordinates, which a gradient field distorts.
        axes = vectors.T if distortion is None else distortion.mT @ vectors.T
        self.from_eigenframe = precision.congruence_matrices(axes)
        inverse = vectors.T.mT if distortion is None else np.linalg.inv(axes)
        to_eigenframe = precision.congruence_matrices(inverse)
        self.covariance = to_eigenframe @ covariance @ to_eigenframe.mT  # in units of scale²

    def rows(self, name: str) -> np.ndarray:
        """A map that needs error bars, (1, voxels)."""
        values = self._cone() if name == "V1_cone" else self._standard_errors[name]
        bounded = np.minimum(np.nan_to_num(values, nan=LARGEST_STORED), LARGEST_STORED)
        return np.where(self.fit.fitted, bounded, 0)[None]

    def _operators(self) -> np.ndarray:
        """The metric in which the estimator is constrained."""
        fit, method = self.fit, self.fit.design.settings.method
        weights = fit.observations.measured_weights if method == "wls" else self.predicted**2
        jacobian = fit.design.model.linearise(fit.design.matrix, fit.estimate.coefficients)
        given = None if method == "ols" else weights, sample_weights(fit)
        count = fit.design.model.constrained_count
        linear = weighted_fit(jacobian, self.predicted, *given, constrained_columns=count)
        if not self.is_denoised.any():
            return linear.operators
        return np.where(self.is_denoised[:, None, None], self.without_s0, linear.operators)

    def _displacements(self) -> np.ndarray:
        """(32, coefficients, voxels), from Cholesky's factor with the tensor's eigenframe first."""
        whitening = sym.whitening(sym.pack(self.covariance))
        root = self.covariance @ whitening.mT
        steps, signs = self.from_eigenframe @ root, CORNERS
        if further := self.whole_covariance.shape[1] - TENSOR_SIZE:
            whitening = whitening @ np.linalg.inv(self.from_eigenframe)
            with_tensor = self.whole_covariance[:, OTHER_COLUMNS, TENSOR_COLUMNS] @ whitening.mT
            rest = self.whole_covariance[:, OTHER_COLUMNS, OTHER_COLUMNS]
            rest = rest - with_tensor @ with_tensor.mT
            alone = rest @ sym.whitening(sym.pack(rest)).mT
            steps = np.block([[with_tensor, alone], [steps, np.zeros_like(with_tensor.mT)]])
            signs = np.hstack([CORNERS, FURTHER_SIGNS[:, :further]])
        scales = precision.parameter_scales(self.fit.design)[self.fit.design.constrained_columns]
        steps = np.nan_to_num(steps) * (self.scale[:, None] * scales[-1] / scales)[..., None]
        return np.tensordot(signs, steps.T, (1, 0))

    @cached_property
    def _standard_errors(self) -> dict[str, np.ndarray]:
        fit, model, operators = self.fit, self.fit.design.model, self._operators()
        names = [m.name for m in model.spec.maps if m.name.endswith(SUFFIX)]
        constrained = fit.design.constrained_columns
        centre = np.where(fit.fitted, fit.estimate.coefficients[constrained], np.nan)
        no_coupling = np.empty((1, 0, len(centre)))
        samples = np.empty((len(CORNERS), len(names), len(fit.fitted)))
        for sample, step in zip(samples, self._displacements(), strict=True):
            displaced = LinearFit(centre + step, operators, no_coupling, None)
            estimate = model.constrain(displaced, fit.chunk.floor, fit.chunk.distortion)
            maps = Maps(replace(fit, estimate=estimate), Orientation())
            sample[:] = [model.recipes[name.removesuffix(SUFFIX)](maps) for name in names]
        return dict(zip(names, samples.std(axis=0), strict=True))

    def _cone(self) -> np.ndarray:
        """In a plane, an error e off the diagonal turns V1 by θ with sin 2θ = 2e/(λ₁ − λ₂), where
        the eigenvalues are the estimate's. So the bound holds however poorly they are known."""
        gaps = np.sqrt(2) * (self.values[0] - self.values[1:]) / self.scale
        towards_v2 = self.covariance[:, 1, 1] / gaps[0] ** 2
        towards_v3 = self.covariance[:, 2, 2] / gaps[1] ** 2
        shared = self.covariance[:, 1, 2] / (gaps[0] * gaps[1])
        mean = (towards_v2 + towards_v3) / 2
        excess = np.hypot((towards_v2 - towards_v3) / 2, shared)
        major, minor = mean + excess, mean - excess
        percentile = np.interp(minor / major, np.linspace(0, 1, len(PERCENTILES)), PERCENTILES)
        # Fisher's F in place of χ², for noise that is itself uncertain; exact for a round cone.
        percentile *= self.freedom * np.expm1(PERCENTILES[-1] / self.freedom) / PERCENTILES[-1]
        sine = 2 * np.sqrt(percentile * major)
        return np.where(sine < 1, np.degrees(np.arcsin(sine)) / 2, UNKNOWN_DIRECTION)
