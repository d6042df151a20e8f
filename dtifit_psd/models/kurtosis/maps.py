"""The kurtosis maps. Apparent kurtosis in the direction g is K(g) = V(g)/D(g)².

No formula here is singular at equal eigenvalues, and none clips its result.
"""

from functools import cached_property

import numpy as np

from dtifit_psd.fitting import quartics

# The trapezium rule for MK, on a scale that packs its nodes where the integrand is large.
NODES, NODE_SPACING = np.linspace(-2.8, 2.8, 32, retstep=True)
# Derived: rounding to float32 moves a quartic by at most 2⁻²⁴ of its norm, in any direction.
ROUNDING_MARGIN = 2.0**-23
# Chosen. Where the constraint takes W to zero, less than this is left, and its shape is arbitrary.
NEGLIGIBLE_KURTOSIS = 1e-5


def _where(defined: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(defined, values, 0)


class KurtosisMaps:
    """Maps (voxels,), which are 0 where a diffusivity that they divide by is not positive.

    `quartic` is V, (15, voxels). `evals` is (3, voxels), descending, and `evecs` is (3, 3, voxels),
    by eigenvalue and then by component, in V's frame.
    """

    def __init__(self, quartic: np.ndarray, evals: np.ndarray, evecs: np.ndarray) -> None:
        self.quartic, self.evals, self.evecs = quartic, evals, evecs
        self.md = evals.mean(axis=0)

    @cached_property
    def _even_components(self) -> np.ndarray:
        """P, (3, 3, voxels), with Pᵢⱼ = Vᵢᵢⱼⱼ in D's eigenframe. The others average to zero."""
        x, y, z = self.evecs.swapaxes(0, 1)
        pairs = np.array([x * x, 2 * x * y, 2 * x * z, y * y, 2 * y * z, z * z])
        halfway = np.einsum("abv,bjv->ajv", quartics.paired_components(self.quartic), pairs)
        return np.einsum("aiv,ajv->ijv", pairs, halfway)

    def tensor(self, non_negative: bool) -> np.ndarray:
        """The coefficients of W = V/MD². If `non_negative`, float32 will keep it so."""
        quartic = self.quartic
        if non_negative:
            margin = ROUNDING_MARGIN * np.sqrt(quartics.squared_norm(quartic))
            quartic = quartic + np.outer(quartics.ISOTROPIC, margin)
        return _where(self.md != 0, quartic / self.md**2)

    def mean(self) -> np.ndarray:
        """MK, the mean of K over the sphere: ¾∫ t·uᵀPu·√(u₁u₂u₃) dt, where uᵢ = 1/(1 + tλᵢ)."""
        largest, _, least = self.evals
        width, centre = 1.5 + np.log(largest / least) / 8, 1 / np.sqrt(largest * least)
        total = np.zeros_like(centre)
        for node in NODES:
            t = centre * np.exp(width * np.sinh(node))
            u = 1 / (1 + t * self.evals)
            form = np.einsum("iv,iv->v", u, np.einsum("ijv,jv->iv", self._even_components, u))
            total += np.cosh(node) * t * t * form * np.sqrt(u[0] * u[1] * u[2])
        return _where(least > 0, 0.75 * NODE_SPACING * width * total)

    def axial(self) -> np.ndarray:
        """AK: K along the first eigenvector."""
        return _where(self.evals[0] > 0, self._even_components[0, 0] / self.evals[0] ** 2)

    def radial(self) -> np.ndarray:
        """RK: the mean of K over the directions at right angles to the first eigenvector."""
        even, (p, q) = self._even_components, np.sqrt(self.evals[1:])
        second, third = (2 * p + q) / (2 * p * p * p), (2 * q + p) / (2 * q * q * q)
        total = even[1, 1] * second + even[2, 2] * third + 3 * even[1, 2] / (p * q)
        return _where(self.evals[2] > 0, total / (p + q) ** 2)

    def tensor_mean(self) -> np.ndarray:
        """MKT: the mean of W over the sphere."""
        return _where(self.md != 0, quartics.sphere_mean(self.quartic) / self.md**2)

    def anisotropy(self) -> np.ndarray:
        """KFA: the norm of W's anisotropic part, over that of W. As in DIPY, it is 0 unless
        MKT is positive."""
        isotropic = np.outer(quartics.ISOTROPIC, quartics.sphere_mean(self.quartic))
        whole = quartics.squared_norm(self.quartic)
        ratio = quartics.squared_norm(self.quartic - isotropic) / whole
        return _where(self.tensor_mean() > NEGLIGIBLE_KURTOSIS, np.sqrt(ratio))
