"""A chunk of voxels, as every step of a fit sees it. Each view is made when it is first needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.samples import Observations, Stored, observe
from dtifit_psd.fitting.screening import Screen, Screened

if TYPE_CHECKING:
    from dtifit_psd.fitting.robust.mixture import Rates
    from dtifit_psd.fitting.robust.weights import RobustWeights

LEAST_DETERMINANT = 1e-3  # chosen; that of a gradient field's distortion is near 1 where valid


@dataclass(frozen=True)
class Chunk:
    """Gradients Ag see the tensor X as undistorted ones see AᵀXA. So a field of gradient deviations
    needs no design for each voxel: AᵀXA is fitted, above the floor εAᵀA."""

    design: Design
    as_stored: Stored
    weights: np.ndarray | None = None  # the user's, (volumes, voxels)
    grad_dev: np.ndarray | None = None  # (9, voxels): L by column, where A = I + L
    rates: "Rates | None" = None  # for the robust method
    flawed: np.ndarray | None = None  # the voxels with a sample that is not positive, if known

    @cached_property
    def screened(self) -> Screened:
        screen = Screen(self.design.table, self.design.model.conventions.mends_samples)
        return screen(self.as_stored, self.weights, self.flawed)

    @property
    def stored(self) -> Stored:
        """The samples that are fitted: `as_stored`, with NaN for fill and wrap-around undone."""
        return self.screened.stored

    @cached_property
    def robust(self) -> "RobustWeights | None":
        if self.rates is None:
            return None
        from dtifit_psd.fitting.robust.weights import weigh_samples

        return weigh_samples(self.design, self.stored, self.weights, self.rates)

    @property
    def sample_weights(self) -> np.ndarray | None:
        """The user's weights, lowered for outliers. None stands for all ones."""
        return self.robust.sample_weights if self.robust else self.weights

    @cached_property
    def observations(self) -> Observations:
        return observe(self.design, self.matrix, self.stored, self.sample_weights)

    @cached_property
    def has_valid_field(self) -> np.ndarray | bool:
        if self.grad_dev is None:
            return True
        determinants = np.linalg.det(np.eye(3) + np.nan_to_num(self.grad_dev).reshape(3, 3, -1).T)
        return (determinants > LEAST_DETERMINANT) & np.isfinite(self.grad_dev).all(axis=0)

    @cached_property
    def distortion(self) -> np.ndarray | None:
        """A, (voxels, 3, 3). It is the identity where the field is not valid."""
        if self.grad_dev is None:
            return None
        return np.eye(3) + np.where(self.has_valid_field, self.grad_dev, 0).reshape(3, 3, -1).T

    @cached_property
    def matrix(self) -> np.ndarray:
        design = self.design
        if self.distortion is None:
            return design.matrix
        return design.model.matrix_for(design.matrix, design.table, self.distortion)

    @cached_property
    def floor(self) -> np.ndarray:
        """The least tensor allowed, in the fitted coordinates: (6, 1), or (6, voxels)."""
        floor = self.design.settings.min_eigenvalue * tensors.IDENTITY
        return floor if self.distortion is None else tensors.congruence(floor, self.distortion.mT)

    def undistorted(self, x: np.ndarray) -> np.ndarray:
        """A copy of fitted tensor coefficients (6, voxels), as tensors in the bvec frame."""
        if self.distortion is None:
            return x.copy()
        return tensors.congruence(x, np.linalg.inv(self.distortion).mT)
