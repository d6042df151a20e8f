"""A scan's mean weighted and reference images, which the mask and the report share."""

import numpy as np

from dtifit_psd.imaging.averaging import RunningMean
from dtifit_psd.io.image import Image
from dtifit_psd.io.streaming import scaled


class MeanImages:
    """Gathered as the volumes are read. `is_reference` has a flag for each volume in use."""

    def __init__(self, image: Image, is_reference: np.ndarray) -> None:
        self.image, self.is_reference = image, is_reference
        self._means = [RunningMean(image.grid.size) for _ in ("weighted", "reference")]

    def watch(self, row: int, volume: np.ndarray) -> None:
        self._means[int(self.is_reference[row])].add(volume)

    def volume(self, of_references: bool) -> np.ndarray | None:
        """(x, y, z), in the scan's units; None if it has no such volume."""
        running = self._means[of_references]
        if not running.count:
            return None
        mean = scaled(self.image, running.mean)
        mean[~np.isfinite(mean)] = 0
        return mean.reshape(self.image.grid.shape, order="F")
