"""The tensor under FSL's rules. `--kurt` adds b²·V/6 to the log signal, for one constant V."""

from functools import partial

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.maps import Maps
from dtifit_psd.fitting.tensors import ratio_or_zero
from dtifit_psd.gradients import shells
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.models.fsl import DIRECTIONAL_MAPS, SPEC
from dtifit_psd.models.fsl.conventions import conventions_for
from dtifit_psd.models.fsl.directional import directional_maps, effective_bvals
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.models.tensor import model as tensor
from dtifit_psd.notes import Notes

REFITTED_MAPS = ("FA", "MD", "MO", "S0", "sse", "L1", "L2", "L3", *DIRECTIONAL_MAPS)


def _kurt(maps: Maps, refit: bool = False) -> np.ndarray:
    """FSL divides by the MD that it writes, which with `refit` is that of `--kurtdir`."""
    term = maps.fit.estimate.coefficients[int(maps.fit.design.fits_s0)]
    md = _refitted("MD", maps) if refit else maps.md
    return maps.where_fitted(ratio_or_zero(term, md**2))


def _effective_bvals(maps: Maps) -> np.ndarray:
    return maps.where_fitted(effective_bvals(maps.fit.design.table, maps.fit.chunk.distortion))


def _directional_maps(maps: Maps) -> dict[str, np.ndarray]:
    return directional_maps(maps.fit, maps.evals, maps.evecs, maps.sse())


def _refitted(name: str, maps: Maps) -> np.ndarray:
    return maps.where_fitted(maps.shared(_directional_maps)[name])


def _confounds(maps: Maps) -> np.ndarray:
    return maps.where_fitted(maps.fit.estimate.coefficients[maps.fit.design.confound_columns])


class Model(tensor.Model):
    settings: FitSettings
    spec = SPEC
    recipes = tensor.RECIPES | {"kurt": _kurt, "cnicope": _confounds, "bvals": _effective_bvals}

    def __init__(self, settings: FitSettings, largest_b: float = 0.0) -> None:
        super().__init__(settings, largest_b)
        self.conventions = conventions_for(settings)
        if settings.directional_kurtosis:
            self.recipes = self.recipes | {name: partial(_refitted, name) for name in REFITTED_MAPS}
            self.recipes["kurt"] = partial(_kurt, refit=True)

    def check_scheme(self, table: GradientTable, notes: Notes) -> None:
        flag = "--kurtdir" if self.settings.directional_kurtosis else "--kurt"
        if self.settings.kurtosis and len(table.shells) < 3:
            raise InputError(
                f"{flag} needs three b-values, and the table has {shells.describe(table.bvals)}. "
                f"Drop {flag}."
            )

    def check_decay(self, table: GradientTable, md: float | None, notes: Notes) -> None:
        if not self.settings.kurtosis:
            super().check_decay(table, md, notes)

    def free_columns(self, table: GradientTable) -> list[np.ndarray]:
        return [table.bvals**2 / 6] if self.settings.kurtosis else []

    def matrix_for(
        self, matrix: np.ndarray, table: GradientTable, distortion: np.ndarray
    ) -> np.ndarray:
        """The term of `--kurt` follows each voxel's own b-values."""
        if not self.settings.kurtosis:
            return matrix
        matrices = np.tile(matrix, (len(distortion), 1, 1))
        matrices[..., int(self.settings.s0 == "fit")] = (
            effective_bvals(table, distortion).T ** 2 / 6
        )
        return matrices
