"""The kurtosis model's columns, constraint and maps."""

from collections.abc import Callable

import numpy as np

from dtifit_psd.fitting import quartics
from dtifit_psd.fitting.constraint import Estimate
from dtifit_psd.fitting.least_squares import LinearFit
from dtifit_psd.fitting.maps import Maps
from dtifit_psd.fitting.signal_model import SignalModel, VoxelPrior, tensor_columns
from dtifit_psd.fitting.tensors import TENSOR_SIZE
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.models.kurtosis import SPEC
from dtifit_psd.models.kurtosis.constraint import BOUND_FACTORS, QUARTIC, constrain_kurtosis
from dtifit_psd.models.kurtosis.maps import KurtosisMaps
from dtifit_psd.models.kurtosis.scheme import check_kurtosis_scheme, warn_of_decay
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.models.tensor import model as tensor
from dtifit_psd.notes import Notes


def _kurtosis(maps: Maps) -> KurtosisMaps:
    quartic = maps.fit.estimate.coefficients[maps.fit.design.constrained_columns][QUARTIC]
    if (distortion := maps.fit.chunk.distortion) is not None:
        quartic = quartics.transformed(quartic, np.linalg.inv(distortion).mT)
    return KurtosisMaps(quartic, maps.evals, maps.evecs)


def _scalar(formula: Callable[[KurtosisMaps], np.ndarray]) -> Callable[[Maps], np.ndarray]:
    return lambda maps: maps.where_fitted(formula(maps.shared(_kurtosis)))


def _kurtosis_tensor(maps: Maps) -> np.ndarray:
    quartic = maps.shared(_kurtosis).tensor(non_negative=maps.fit.design.settings.constrained)
    return maps.where_fitted(maps.orientation.quartic_rows @ quartic)


class Model(SignalModel):
    settings: FitSettings
    spec = SPEC
    constrained_count = quartics.TERMS + TENSOR_SIZE
    further_power, further_blocks = 2, (1, 5, 9)
    recipes = tensor.RECIPES | {
        "kurtosis": _kurtosis_tensor,
        "MK": _scalar(KurtosisMaps.mean),
        "AK": _scalar(KurtosisMaps.axial),
        "RK": _scalar(KurtosisMaps.radial),
        "MKT": _scalar(KurtosisMaps.tensor_mean),
        "KFA": _scalar(KurtosisMaps.anisotropy),
    }

    def check_scheme(self, table: GradientTable, notes: Notes) -> None:
        names = table.name, table.bvecs_name
        check_kurtosis_scheme(table.bvals, table.bvecs, table.reference_b, *names, notes)

    def check_decay(self, table: GradientTable, md: float | None, notes: Notes) -> None:
        warn_of_decay(table, md, notes)

    def columns(self, table: GradientTable) -> np.ndarray:
        quartic = table.bvals[:, None] ** 2 / 6 * quartics.monomials_at(table.bvecs)
        return np.hstack([quartic, tensor_columns(table)])

    def further_basis(self, distortion: np.ndarray | None) -> np.ndarray:
        from dtifit_psd.models.kurtosis.prior import HARMONICS

        if distortion is None:
            return HARMONICS[None]
        return quartics.change_of_frame(distortion.mT) @ HARMONICS

    def voxel_prior(
        self, pilot: np.ndarray, covariance: np.ndarray, around: np.ndarray
    ) -> VoxelPrior | None:
        from dtifit_psd.models.kurtosis.prior import SameFibres

        return SameFibres.of_scan(pilot, covariance, around)

    def constrain(
        self, linear: LinearFit, floor: np.ndarray, distortion: np.ndarray | None = None
    ) -> Estimate:
        estimate, settings = Estimate.as_fitted(linear), self.settings
        if not settings.constrained:
            return estimate
        fitted = linear.coefficients[-self.constrained_count :].T.copy()
        slope = BOUND_FACTORS[settings.kurtosis_bound] / self.largest_b
        problem = linear.operators, fitted, floor.T, slope, settings.tol, settings.max_iter
        answers = constrain_kurtosis(*problem, capped=True, distortion=distortion)
        moved = np.flatnonzero(answers.moved)
        linear.move(moved, answers.x[moved])
        estimate.note_solved(
            moved, answers.iterations[moved], answers.gap[moved], answers.certified[moved]
        )
        estimate.capped = answers.capped
        return estimate
