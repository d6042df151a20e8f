"""The tensor model, and the recipe of each of its maps."""

from collections.abc import Callable

import numpy as np

from dtifit_psd.fitting.maps import Maps
from dtifit_psd.fitting.signal_model import SignalModel
from dtifit_psd.fitting.tensors import fractional_anisotropy, ratio_or_zero
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.models.tensor import SPEC
from dtifit_psd.models.tensor.scheme import warn_of_high_shells
from dtifit_psd.notes import Notes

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
    "plain_FA": lambda m: m.fa,
    "unconstrained_FA": lambda m: m.where_fitted(
        fractional_anisotropy(m.fit.chunk.undistorted(m.fit.estimate.unconstrained))
    ),
    "mean_weighted": Maps.mean_weighted,
    "bvec_V1": lambda m: m.evecs[0],
}


class Model(SignalModel):
    spec, recipes = SPEC, RECIPES

    def check_decay(self, table: GradientTable, md: float | None, notes: Notes) -> None:
        warn_of_high_shells(table.bvals, table.bvecs, table.reference_b, table.name, notes, md=md)
