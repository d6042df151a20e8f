"""The free-water model's columns, its checks of a table, and its map."""

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.constraint import Estimate
from dtifit_psd.fitting.diffusivities import FREE_WATER, LIVING_MD, equivalent_b
from dtifit_psd.fitting.samples import Observations
from dtifit_psd.fitting.signal_model import SignalModel
from dtifit_psd.gradients import shells
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.models.freewater import SPEC
from dtifit_psd.models.freewater.compartments import FRACTION, Decays
from dtifit_psd.models.freewater.descent import Descent
from dtifit_psd.models.tensor import model as tensor
from dtifit_psd.models.tensor.scheme import GAUSSIAN_B
from dtifit_psd.notes import Notes, Remedy

# These are chosen. Each level of b must be this many times the one below, to count apart.
APART = 1.3
LEAST_WATER = 0.2  # of its signal, at the lowest b
NEARLY_FLUID = 0.8  # a fraction above which the tissue's tensor is mostly noise


def _why_undetermined(bvals: np.ndarray, reference_b: float) -> str | None:
    levels: list[float] = []
    for shell in shells.find(bvals, reference_b):
        if not levels or shell.b > max(APART * levels[-1], levels[-1] + shells.REFERENCE_B):
            levels.append(shell.b)
    if len(levels) < 3:
        return "needs a reference and two well separated shells, or f is only MD renamed"
    if np.exp(-FREE_WATER * levels[0]) < LEAST_WATER:
        return "needs volumes of low b, in which water still has signal"
    return None if len(bvals) > 8 else "has eight unknowns, and needs more volumes than that"


class Model(SignalModel):
    spec = SPEC
    recipes = tensor.RECIPES | {
        "FW": lambda maps: maps.where_fitted(maps.fit.estimate.coefficients[FRACTION])
    }

    def check_scheme(self, table: GradientTable, notes: Notes) -> None:
        if reason := _why_undetermined(table.bvals, table.reference_b):
            raise InputError(
                f"{table.name}: --model fwdti {reason}. The volumes used are "
                f"{shells.describe(table.bvals, table.reference_b)}. Use more shells, or drop "
                "--model fwdti."
            )

    def check_decay(self, table: GradientTable, md: float | None, notes: Notes) -> None:
        limit = equivalent_b(GAUSSIAN_B, md)
        if (highest := table.shells[-1].b) <= limit:
            return
        text = (
            f"shells up to b={highest:.0f} show the tissue's kurtosis, which reads as water, so "
            "FW is too high, by 0.1 or more in white matter"
        )
        lower = table.bvals[table.bvals <= limit]
        if lower.size and not _why_undetermined(lower, table.reference_b):
            remedies = [Remedy(f"consider --bmax {np.ceil(lower.max() / 50) * 50:.0f}", "--bmax")]
        else:
            text, remedies = f"{text}; the lower shells cannot be fitted alone", []
        notes.about_table("high-shells", table.name, text, *remedies)

    def free_columns(self, table: GradientTable) -> list[np.ndarray]:
        return [np.exp(-FREE_WATER * table.bvals)]

    def matrix_for(
        self, matrix: np.ndarray, table: GradientTable, distortion: np.ndarray
    ) -> np.ndarray:
        matrices = np.tile(matrix, (len(distortion), 1, 1))
        strengths = np.square(distortion @ table.bvecs.T).sum(axis=1)
        matrices[..., FRACTION] **= np.where(table.bvecs.any(axis=1), strengths, 1)
        return matrices

    def log_signal(self, matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return np.log(Decays.of(matrix).signal(coefficients))

    def linearise(self, matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        decays = Decays.of(matrix)
        return decays.slopes(coefficients) / decays.signal(coefficients).T[..., None]

    def fit(self, matrix: np.ndarray, observations: Observations, floor: np.ndarray) -> Estimate:
        return Descent(Decays.of(matrix), observations, floor, self.settings).run()

    def is_implausible(self, coefficients: np.ndarray) -> np.ndarray:
        md = tensors.trace(coefficients[tensors.TENSOR_COLUMNS]) / 3
        return (coefficients[FRACTION] > NEARLY_FLUID) | (md > LIVING_MD[1])
