"""Standard errors of the tensor's maps, and the cone of uncertainty round V1.

FA and the eigenvalues bend too sharply for a derivative to carry the noise, and so does the
constraint. So each tensor is displaced in 32 fixed ways that have its estimate's covariance, each
displaced tensor is constrained as the fit was, and the maps' scatter over them is measured.
"""

from functools import cached_property
from itertools import product

import numpy as np

from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.least_squares import LinearFit, weighted_fit
from dtifit_psd.fitting.tensors import TENSOR_COLUMNS, fractional_anisotropy
from dtifit_psd.fitting.voxel_fit import LARGEST_STORED, VoxelFit
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.uncertainty import precision
from dtifit_psd.uncertainty.residuals import predicted_signal, sample_weights

STANDARD_ERRORS = ("FA_sd", "MD_sd", "AD_sd", "RD_sd")
# Half the corners of a cube: mean 0 and covariance I. Reversing an eigenvector negates two
# coordinates, which leaves this set as it is, so the errors do not depend on the frame.
CORNERS = np.array([signs for signs in product((-1.0, 1.0), repeat=6) if np.prod(signs) > 0])
# The 95th percentile of z₁² + r·z₂², for standard normal z, at r = 0, 0.25, ... 1.
PERCENTILES = (3.841, 4.145, 4.625, 5.27, 5.991)
UNKNOWN_DIRECTION = 90.0  # degrees


class ErrorBars:
    """Of a chunk's fit, and zero where that failed.

    `noise` is in the scan's units, and `freedom` is the degrees of freedom that it rests on.
    """

    def __init__(self, fit: VoxelFit, noise: np.ndarray, freedom: np.ndarray) -> None:
        self.fit, self.freedom = fit, freedom
        self.predicted, distortion = predicted_signal(fit), fit.chunk.distortion
        without_s0 = precision.eliminate_s0(precision.unit_precision(fit, self.predicted))[0]
        covariance = np.linalg.inv(without_s0)[:, TENSOR_COLUMNS, TENSOR_COLUMNS]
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
        return weighted_fit(jacobian, self.predicted, *given).operators

    @cached_property
    def _standard_errors(self) -> dict[str, np.ndarray]:
        fit, operators = self.fit, self._operators()
        root = self.covariance @ sym.whitening(sym.pack(self.covariance)).mT  # Cholesky's factor
        steps = np.nan_to_num(self.from_eigenframe @ root) * self.scale[:, None, None]
        centre = np.where(fit.fitted, fit.estimate.coefficients[TENSOR_COLUMNS], np.nan)
        no_coupling = np.empty((1, 0, 6))
        samples = np.empty((len(CORNERS), len(STANDARD_ERRORS), len(fit.fitted)))
        for sample, step in zip(samples, np.tensordot(CORNERS, steps.T, (1, 0)), strict=True):
            displaced = LinearFit(centre + step, operators, no_coupling, None)
            constrained = fit.design.model.constrain(displaced, fit.chunk.floor).coefficients
            tensor = np.where(fit.fitted, fit.chunk.undistorted(constrained), 0)
            trace, axial = tensors.trace(tensor), tensors.eigensystem(tensor)[0][0]
            sample[:] = fractional_anisotropy(tensor), trace / 3, axial, (trace - axial) / 2
        return dict(zip(STANDARD_ERRORS, samples.std(axis=0), strict=True))

    def _cone(self) -> np.ndarray:
        """In a plane, an error e off the diagonal turns V1 by θ with sin 2θ = 2e/(λ₁ − λ₂), where
        the eigenvalues are the estimate's. So the bound holds however poorly they are known."""
        gaps = np.sqrt(2) * (self.values[0] - self.values[1:]) / self.scale
        towards_v2 = self.covariance[:, 1, 1] / gaps[0] ** 2
        towards_v3 = self.covariance[:, 2, 2] / gaps[1] ** 2
        shared = self.covariance[:, 1, 2] / (gaps[0] * gaps[1])
        mean, excess = (
            (towards_v2 + towards_v3) / 2,
            np.hypot((towards_v2 - towards_v3) / 2, shared),
        )
        major, minor = mean + excess, mean - excess
        percentile = np.interp(minor / major, np.linspace(0, 1, len(PERCENTILES)), PERCENTILES)
        # Fisher's F in place of χ², for noise that is itself uncertain; exact for a round cone.
        percentile *= self.freedom * np.expm1(PERCENTILES[-1] / self.freedom) / PERCENTILES[-1]
        sine = 2 * np.sqrt(percentile * major)
        return np.where(sine < 1, np.degrees(np.arcsin(sine)) / 2, UNKNOWN_DIRECTION)
