"""Tell tissue from background without a mask, so that noise sways neither check nor pictures."""

import numpy as np

from dtifit_psd.model.status import Status
from dtifit_psd.pipeline.chunks import Fitted


TISSUE_BRIGHTNESS = 0.45  # of the typical level


def typical_brightness(values: np.ndarray) -> float:
    """The median weighted by energy, which is tissue's however much background there is."""
    ordered = np.sort(values.clip(0)).astype(float)
    energy = np.cumsum(np.minimum(ordered, ordered[len(ordered) * 995 // 1000]) ** 2)
    return float(ordered[np.searchsorted(energy, energy[-1] / 2)])


def tissue_voxels(fitted: Fitted) -> np.ndarray:
    """Positions of the fitted voxels whose weighted signal is near that of typical tissue."""
    inside = np.flatnonzero(Status.FITTED.is_set(fitted.maps["status"][0]))
    brightness = fitted.maps["mean_weighted"][0, inside].clip(0)
    return inside[brightness >= TISSUE_BRIGHTNESS * typical_brightness(brightness)]
