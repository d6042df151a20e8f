"""The design matrix of the log-linear Stejskal-Tanner model, ln a = ln a₀ − b gᵀXg."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.model import shells
from dtifit_psd.model.conditioning import condition_number
from dtifit_psd.model.gradients import GradientTable
from dtifit_psd.model.settings import FitSettings
from dtifit_psd.model.tensors import outer_products


@dataclass(frozen=True)
class Design:
    """Columns: ln a₀ if it is fitted, kurtosis if asked for, confounds, then the tensor's six."""

    matrix: np.ndarray
    table: GradientTable
    settings: FitSettings

    @property
    def reference(self) -> np.ndarray:
        return self.table.reference

    @property
    def confound_columns(self) -> slice:
        return slice((self.settings.s0 == "fit") + self.settings.kurtosis, -6)

    def effective_bvals(self, distortion: np.ndarray) -> np.ndarray:
        """(volumes, voxels), where each voxel's gradients are distortion @ g."""
        stretch = ((distortion @ self.table.bvecs.T) ** 2).sum(axis=1).T
        return self.table.bvals[:, None] * np.where(stretch > 0, stretch, 1)

    def matrix_for(self, distortion: np.ndarray | None) -> np.ndarray:
        """A distortion only changes the tensor's basis, but gives each voxel its own b² column."""
        if distortion is None or not self.settings.kurtosis:
            return self.matrix
        matrices = np.tile(self.matrix, (len(distortion), 1, 1))
        matrices[..., self.confound_columns.start - 1] = self.effective_bvals(distortion).T ** 2 / 6
        return matrices


def predict(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The log signal (volumes, voxels), from one matrix or one for each voxel."""
    if matrix.ndim == 2:
        return matrix @ coefficients
    return np.einsum("vnp,pv->nv", matrix, coefficients)


def build_design(
    table: GradientTable, settings: FitSettings, confounds: np.ndarray | None = None
) -> Design:
    tensor_columns = -table.bvals[:, None] * outer_products(table.bvecs)
    free = [np.ones(len(table.bvals))]
    if settings.s0 == "measured":
        reference = table.reference
        if not reference.any():
            raise InputError(
                f"--s0 measured needs a volume with b up to {table.reference_b:g}, and the table "
                f"has {shells.describe(table.bvals)}. Use --s0 fit."
            )
        # The signal is divided by the references' mean, whatever weighting that itself has.
        tensor_columns -= tensor_columns[reference].mean(axis=0)
        tensor_columns[reference], free = 0, []
    if settings.kurtosis:
        if len(table.shells) < 3:
            raise InputError(
                f"--kurt needs three b-values, and the table has {shells.describe(table.bvals)}. "
                "Drop --kurt."
            )
        free.append(table.bvals**2 / 6)
    if confounds is not None:
        free += list(-confounds.T)
    matrix = np.column_stack([*free, tensor_columns])
    if confounds is not None or settings.kurtosis:
        unit_columns = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        if condition_number(unit_columns) > 1e5:
            raise InputError(
                "The columns of --cni or --kurt repeat each other or the tensor model, or "
                "outnumber the volumes. Remove constant and duplicate columns."
            )
    return Design(matrix, table, settings)
