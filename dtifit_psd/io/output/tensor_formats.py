"""Each tool's convention for a stored tensor."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.fitting.maps import Orientation
from dtifit_psd.fitting.quartics import DIPY_ORDER, MRTRIX_ORDER
from dtifit_psd.gradients.frames import from_bvec_frame


@dataclass(frozen=True)
class TensorFormat:
    """`order` names the six components, `frame` their axes, and `scale` converts from mm²/s."""

    order: str
    frame: str
    container: str = "volumes"  # or "matrix", NIfTI's symmetric matrix intent; or "nrrd"
    scale: float = 1.0
    units: str = "mm^2/s"
    quartic_order: str = DIPY_ORDER

    def orientation(self, affine: np.ndarray) -> Orientation:
        order = tuple(("xyz".index(name[0]), "xyz".index(name[1])) for name in self.order.split())
        frames = from_bvec_frame(self.frame, affine), from_bvec_frame("world", affine)
        return Orientation(*frames, order, self.scale, quartic_order=self.quartic_order)


FORMATS = {
    "fsl": TensorFormat("xx xy xz yy yz zz", "bvec"),
    "mrtrix": TensorFormat("xx yy zz xy xz yz", "world", quartic_order=MRTRIX_ORDER),
    "nifti": TensorFormat("xx xy yy xz yz zz", "voxel", "matrix"),
    "dtitk": TensorFormat("xx xy yy xz yz zz", "voxel", "matrix", 1000, "um^2/ms"),
    "nrrd": TensorFormat("xx xy xz yy yz zz", "world", "nrrd"),
}
