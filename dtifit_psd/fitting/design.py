"""The design matrix of the log signal, and the names of its columns.

The tensor model is Stejskal and Tanner's, ln S = ln S0 − b·gᵀDg. The kurtosis model adds
b²·V(g)/6 for a quartic V, and FSL's `--kurt` adds that term for a constant V.
"""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting import quartics
from dtifit_psd.gradients import shells
from dtifit_psd.gradients.conditioning import condition_number
from dtifit_psd.gradients.directions import outer_products
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.models.settings import FitSettings

# These hold in every design, and index its coefficients too.
LOG_S0_COLUMN = 0  # unless S0 is measured
TENSOR_SIZE = 6
TENSOR_COLUMNS = slice(-TENSOR_SIZE, None)
OTHER_COLUMNS = slice(None, -TENSOR_SIZE)

SINGULAR_EXTRAS = 1e5  # the condition number at which confounds or FSL's kurtosis term are refused


@dataclass(frozen=True)
class Design:
    """`matrix` is (volumes, columns). Its columns, where present, are in this order: ln S0, FSL's
    kurtosis term, confounds, the kurtosis model's quartic, and the tensor's six coordinates."""

    matrix: np.ndarray
    table: GradientTable
    settings: FitSettings

    @property
    def reference(self) -> np.ndarray:
        """Which volumes are references."""
        return self.table.reference

    @property
    def fits_s0(self) -> bool:
        """If not, S0 is the references' mean, and has no column."""
        return self.settings.s0 == "fit"

    @property
    def has_quartic(self) -> bool:
        return self.settings.model == "dki"

    @property
    def constrained_count(self) -> int:
        """How many of the last columns the model's constraint acts on."""
        return quartics.TERMS + TENSOR_SIZE if self.has_quartic else TENSOR_SIZE

    @property
    def constrained_columns(self) -> slice:
        return slice(-self.constrained_count, None)

    @property
    def kurt_column(self) -> int:
        """FSL's kurtosis term, if `settings.kurtosis` asks for it."""
        return LOG_S0_COLUMN + 1 if self.fits_s0 else 0

    @property
    def confound_columns(self) -> slice:
        first = self.kurt_column + 1 if self.settings.kurtosis else self.kurt_column
        return slice(first, -self.constrained_count)

    @property
    def quartic_columns(self) -> slice:
        return slice(-self.constrained_count, TENSOR_COLUMNS.start)

    def effective_bvals(self, distortion: np.ndarray) -> np.ndarray:
        """(volumes, voxels), where each voxel's gradients are distortion @ g."""
        stretch = ((distortion @ self.table.bvecs.T) ** 2).sum(axis=1).T
        return self.table.bvals[:, None] * np.where(stretch > 0, stretch, 1)

    def matrix_for(self, distortion: np.ndarray | None) -> np.ndarray:
        """A distortion only changes the basis of the tensor and the quartic. But it gives each
        voxel its own column for FSL's kurtosis term, and so its own matrix."""
        if distortion is None or not self.settings.kurtosis:
            return self.matrix
        matrices = np.tile(self.matrix, (len(distortion), 1, 1))
        matrices[..., self.kurt_column] = self.effective_bvals(distortion).T ** 2 / 6
        return matrices


def predict(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The log signal (volumes, voxels), from one matrix or one for each voxel."""
    if matrix.ndim == 2:
        return matrix @ coefficients
    return np.einsum("vnp,pv->nv", matrix, coefficients)


def tensor_columns(table: GradientTable) -> np.ndarray:
    """−b·ggᵀ, (volumes, 6): what each of a tensor's coordinates adds to the log signal."""
    return -table.bvals[:, None] * outer_products(table.bvecs)


def _model_columns(table: GradientTable, model: str) -> np.ndarray:
    if model == "dki":
        quartic = table.bvals[:, None] ** 2 / 6 * quartics.monomials_at(table.bvecs)
        return np.hstack([quartic, tensor_columns(table)])
    return tensor_columns(table)


def _relative_to_references(columns: np.ndarray, table: GradientTable) -> np.ndarray:
    """The signal is divided by the references' mean, whatever weighting that itself has."""
    reference = table.reference
    if not reference.any():
        raise InputError(
            f"--s0 measured needs a volume with b up to {table.reference_b:g}, and the table "
            f"has {shells.describe(table.bvals)}. Use --s0 fit."
        )
    return np.where(reference[:, None], 0, columns - columns[reference].mean(axis=0))


def _kurt_column(table: GradientTable, settings: FitSettings) -> np.ndarray:
    if len(table.shells) < 3:
        flag = "--kurtdir" if settings.directional_kurtosis else "--kurt"
        raise InputError(
            f"{flag} needs three b-values, and the table has {shells.describe(table.bvals)}. "
            f"Drop {flag}."
        )
    return table.bvals**2 / 6


def _require_independent(matrix: np.ndarray) -> None:
    unit_columns = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    if condition_number(unit_columns) > SINGULAR_EXTRAS:
        raise InputError(
            "The columns of --cni or --kurt repeat each other or the tensor model, or "
            "outnumber the volumes. Remove constant and duplicate columns."
        )


def build_design(
    table: GradientTable, settings: FitSettings, confounds: np.ndarray | None = None
) -> Design:
    """`confounds` is (volumes, any). Raises InputError if the table cannot serve the settings."""
    constrained = _model_columns(table, settings.model)
    free = [np.ones(len(table.bvals))]
    if settings.s0 == "measured":
        constrained, free = _relative_to_references(constrained, table), []
    if settings.kurtosis:
        free.append(_kurt_column(table, settings))
    if confounds is not None:
        free += list(-confounds.T)
    matrix = np.column_stack([*free, constrained])
    if confounds is not None or settings.kurtosis:
        _require_independent(matrix)
    return Design(matrix, table, settings)
