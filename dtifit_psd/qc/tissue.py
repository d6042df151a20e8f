"""Tell tissue from background without a mask, so that noise sways neither check nor pictures."""

import numpy as np

from dtifit_psd.fitting.status import Status
from dtifit_psd.imaging.tissue import is_tissue
from dtifit_psd.pipeline.chunks import Fitted


def tissue_voxels(fitted: Fitted) -> np.ndarray:
    """Positions of the fitted voxels whose weighted signal is near that of typical tissue."""
    inside = np.flatnonzero(Status.FITTED.is_set(fitted.maps["status"][0]))
    return inside[is_tissue(fitted.maps["mean_weighted"][0, inside])]
