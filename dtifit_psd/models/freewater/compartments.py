"""The two compartments' signal, and its linearisation. kernel/c/compartments.h is the twin.

The unknowns are ln S0, the water's fraction f, and the six coordinates of the tissue's tensor.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.least_squares import LinearFit, select_voxels, weighted_fit
from dtifit_psd.fitting.tensors import TENSOR_COLUMNS
from dtifit_psd.kernel import compartments as kernel
from dtifit_psd.kernel import library

FRACTION, UNKNOWNS = 1, 8
DARKEST = -600.0  # of the tissue's log signal, so that it never underflows


class Decays(NamedTuple):
    columns: np.ndarray  # (volumes, 6): the tensor's
    fluid: np.ndarray  # (volumes, 1 or voxels): the water's signal over S0

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Decays":
        """From the design, or from one for each voxel, of which only the water's column differs."""
        matrices = matrix.reshape(-1, *matrix.shape[-2:])
        return cls(matrices[0, :, TENSOR_COLUMNS].copy(), matrices[..., FRACTION].T.copy())

    def of_voxels(self, voxels: np.ndarray) -> "Decays":
        return self if self.fluid.shape[1] == 1 else self._replace(fluid=self.fluid[:, voxels])

    def tissue(self, at: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.columns @ at[TENSOR_COLUMNS], DARKEST, 0))

    def signal(self, at: np.ndarray) -> np.ndarray:
        """(volumes, voxels)."""
        return np.exp(at[0]) * ((1 - at[FRACTION]) * self.tissue(at) + at[FRACTION] * self.fluid)

    def slopes(self, at: np.ndarray) -> np.ndarray:
        """The Jacobian of `signal`, (voxels, volumes, unknowns)."""
        s0, tissue = np.exp(at[0]), self.tissue(at)
        by_tensor = (s0 * (1 - at[FRACTION]) * tissue).T[..., None] * self.columns
        return np.dstack([self.signal(at).T, (s0 * (self.fluid - tissue)).T, by_tensor])


def linearise_compartments(
    decays: Decays,
    signal: np.ndarray,
    weights: np.ndarray | None,
    voxels: np.ndarray,
    at: np.ndarray,
    anchor: np.ndarray,
    stiffness: np.ndarray,
) -> tuple[np.ndarray, LinearFit]:
    """The misfit of some `voxels` `at` (unknowns, those), and the Gauss-Newton fit from there.

    In that fit, a spring of some `stiffness` draws each unknown to its `anchor`.
    """
    if library.active():
        given = signal, weights, voxels, at, anchor, stiffness
        misfit, *fields = kernel.linearise_compartments(decays.columns, decays.fluid, *given)
        return misfit, LinearFit(fields[0], fields[1], fields[2], None)
    decays, weights = decays.of_voxels(voxels), select_voxels(weights, voxels)
    residuals = signal[:, voxels] - decays.signal(at)
    weights = np.ones_like(residuals) if weights is None else weights
    springs = np.broadcast_to(np.eye(UNKNOWNS), (len(voxels), UNKNOWNS, UNKNOWNS))
    linear = weighted_fit(
        np.hstack([decays.slopes(at), springs]),
        np.vstack([residuals, anchor - at]),
        np.vstack([weights, stiffness]),
    )
    linear.coefficients[:] += at
    return np.einsum("nv,nv->v", weights, residuals**2), linear
