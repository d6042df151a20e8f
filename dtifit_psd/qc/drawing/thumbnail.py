"""A small picture of a scan's colour FA, for a study's index."""

import io

import numpy as np
from PIL import Image

from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.qc.drawing.planes import PLANES, Planes
from dtifit_psd.qc.tissue import tissue_voxels

SIDE = 96  # pixels, of each plane's square
BRIGHTNESS = 1.5


def thumbnail(scan: Scan, index: np.ndarray, fitted: Fitted) -> bytes:
    """A JPEG of three planes side by side, each true to scale. `fitted` needs the report's maps."""
    planes = Planes(scan.image.grid, index, tissue_voxels(fitted))
    strip = Image.new("RGB", (SIDE * len(PLANES), SIDE))
    shades = (planes.shade(*where) for where in planes.cross_cuts())
    cuts = map(np.multiply, planes.cuts(fitted.maps["colorFA"]), shades)
    for place, (cut, (_, across, up, _)) in enumerate(zip(cuts, PLANES.values(), strict=True)):
        extent = np.array([cut.shape[1], cut.shape[0]]) * planes.spacing[[across, up]]
        width, height = (max(round(side), 1) for side in SIDE * extent / extent.max())
        pixels = (255 * (BRIGHTNESS * cut[::-1]).clip(0, 1)).astype(np.uint8)
        picture = Image.fromarray(pixels).resize((width, height))
        strip.paste(picture, (place * SIDE + (SIDE - width) // 2, (SIDE - height) // 2))
    content = io.BytesIO()
    strip.save(content, "jpeg", quality=80)
    return content.getvalue()
