"""The design matrix of the log signal: a model's columns, with those for S0 and any confounds."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.constraint import Estimate
from dtifit_psd.fitting.least_squares import LinearFit
from dtifit_psd.fitting.settings import EstimatorSettings
from dtifit_psd.fitting.signal_model import SignalModel
from dtifit_psd.gradients import shells
from dtifit_psd.gradients.conditioning import condition_number
from dtifit_psd.gradients.table import GradientTable

SINGULAR_EXTRAS = 1e5  # chosen: the condition number at which further free columns are refused


@dataclass(frozen=True)
class Design:
    """`matrix` is (volumes, columns). Its columns, where present, are in this order: ln S0, the
    model's free ones, confounds, and the model's constrained ones, which end with the tensor's."""

    matrix: np.ndarray
    table: GradientTable
    settings: EstimatorSettings
    model: SignalModel
    confound_count: int = 0

    @property
    def reference(self) -> np.ndarray:
        """Which volumes are references."""
        return self.table.reference

    @property
    def fits_s0(self) -> bool:
        """If not, S0 is the references' mean, and has no column."""
        return self.settings.s0 == "fit"

    @property
    def constrained_columns(self) -> slice:
        return slice(-self.model.constrained_count, None)

    @property
    def confound_columns(self) -> slice:
        return slice(
            self.constrained_columns.start - self.confound_count, self.constrained_columns.start
        )


def _relative_to_references(columns: np.ndarray, table: GradientTable) -> np.ndarray:
    """The signal is divided by the references' mean, whatever weighting that itself has."""
    reference = table.reference
    if not reference.any():
        raise InputError(
            f"--s0 measured needs a volume with b up to {table.reference_b:g}, and the table "
            f"has {shells.describe(table.bvals)}. Use --s0 fit."
        )
    return np.where(reference[:, None], 0, columns - columns[reference].mean(axis=0))


def _require_independent(matrix: np.ndarray) -> None:
    unit_columns = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    if condition_number(unit_columns) > SINGULAR_EXTRAS:
        raise InputError(
            "The columns of --cni or --kurt repeat each other or the tensor model, or "
            "outnumber the volumes. Remove constant and duplicate columns."
        )


def design_of(model: SignalModel, table: GradientTable, confounds: np.ndarray | None) -> Design:
    """`confounds` is (volumes, any). Raises InputError if the table cannot serve the settings."""
    constrained, s0 = model.columns(table), [np.ones(len(table.bvals))]
    if model.settings.s0 == "measured":
        constrained, s0 = _relative_to_references(constrained, table), []
    regressors = [] if confounds is None else list(-confounds.T)
    further = [*model.free_columns(table), *regressors]
    matrix = np.column_stack([*s0, *further, constrained])
    if further:
        _require_independent(matrix)
    return Design(matrix, table, model.settings, model, len(regressors))


def constrain_model(linear: LinearFit, floor: np.ndarray, design: Design) -> Estimate:
    """As `constraint.constrain`, for the design's model. Kept for released callers."""
    return design.model.constrain(linear, floor)
