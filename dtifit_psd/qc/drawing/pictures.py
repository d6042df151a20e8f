"""The report's pictures of the scan and its maps."""

from collections.abc import Iterator

import numpy as np
from PIL.Image import Image

from dtifit_psd.alignment.decision import Polarities
from dtifit_psd.fitting.status import Status
from dtifit_psd.models import own_maps
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.qc.drawing.planes import MOSAIC, STRIP
from dtifit_psd.qc.drawing.sheets import Scale, coloured, draw_sheet
from dtifit_psd.qc.drawing.views import PicturedMeasurements, ShownSlice

COLOUR_BRIGHTNESS = 1.3
HIGHLIGHT = np.array([[1], [0.5], [0.05]], np.float32)
FA_SCALE = Scale("gray", 1, "FA")
Named = Iterator[tuple[str, Image]]


def _brightest(values: np.ndarray, share: float = 0.99) -> float:
    """A scale's upper end, which a few wild voxels do not set."""
    highest = float(np.quantile(values, share)) if values.size else 0.0
    return highest if highest > 0 else 1.0


class Pictures:
    """Each public method gives pictures by the names that the template uses."""

    def __init__(self, index: np.ndarray, fitted: Fitted, measured: PicturedMeasurements) -> None:
        self.maps, self.measured, self.tissue = fitted.maps, measured, measured.tissue
        self.index, self.planes = index, measured.planes
        self.is_denoised = bool(fitted.denoising and fitted.denoising["voxels"])
        self.outline = self.planes.body
        if measured.scan.masked:
            (self.outline,) = self.planes.volumes(np.ones((1, len(index)), bool))

    def _mosaic(self, rows: np.ndarray, scale: Scale | None, count: int = MOSAIC) -> Image:
        planes = self.planes
        volumes = planes.volumes(rows)
        tiles = [
            planes.tile(coloured(planes.cut(volumes, *at), scale) * planes.shade(*at), at[0])
            for at in planes.mosaic_cuts(count)
        ]
        return draw_sheet(tiles, scale, one_row=count <= STRIP and planes.is_solid)

    def _outlined(self, image: np.ndarray) -> Image:
        planes = self.planes
        scale = Scale("gray", 1.1 * _brightest(image[self.index[self.tissue]]), "Signal")
        volumes, region = [planes.upright(image)], [self.outline]
        tiles = [
            planes.tile(
                coloured(planes.cut(volumes, *at), scale),
                at[0],
                outline=planes.cut(region, *at)[..., 0],
            )
            for at in planes.mosaic_cuts(MOSAIC)
        ]
        return draw_sheet(tiles, scale)

    def _beside_its_fit(self, shown: ShownSlice) -> Image:
        planes, grid = self.planes, self.measured.scan.image.grid
        plane, place = planes.stored_slice(shown.place)
        brightest = _brightest(shown.fitted[np.isin(shown.index, self.index[self.tissue])])
        grey = Scale("gray", 1.1 * brightest, "")
        signed = Scale("RdBu_r", 50, "%", -50)
        panels = {
            "measured": (shown.measured, grey),
            "fitted": (shown.fitted, grey),
            "measured − fitted": (100 * (shown.measured - shown.fitted) / brightest, signed),
        }
        tiles = []
        for label, (values, scale) in panels.items():
            picture = planes.cut([planes.upright(grid.scatter(shown.index, values))], plane, place)
            tiles.append(planes.tile(coloured(picture, scale), plane, label))
        return draw_sheet(tiles, signed)

    def _of_the_pair(self, polarities: Polarities, corrected: np.ndarray) -> Named:
        """In the slice that is most distorted."""
        planes, field = self.planes, polarities.distortion.field[0].ravel()
        tissue = self.index[self.tissue]
        images = [np.nan_to_num(image.ravel()) for image in (*polarities.references, corrected)]
        sizes = planes.upright(self.measured.scan.image.grid.scatter(tissue, field[tissue] ** 4))
        at = max(planes.mosaic_cuts(MOSAIC), key=lambda at: planes.cut([sizes], *at).sum())
        tiles = []
        for label, image in zip(("scan", "reversed", "corrected"), images, strict=True):
            grey = Scale("gray", _brightest(image[tissue], 0.97), "")
            cut = planes.cut([planes.upright(image)], *at)
            tiles.append(planes.tile(coloured(cut, grey), at[0], label))
        yield "pair", draw_sheet(tiles, None)
        most = _brightest(np.abs(field[tissue]))
        signed = Scale("RdBu_r", most, "mm", -most)
        yield "displacement", self._mosaic(field[None, self.index], signed, STRIP)

    def of_the_scan(self) -> Named:
        for name, of_references in (("reference", True), ("weighted", False)):
            if (image := self.measured.mean_image(of_references)) is not None:
                yield name, self._outlined(image)
        if (snr := self.measured.snr_rows) is not None:
            in_tissue = snr[0, self.tissue]
            highest = _brightest(in_tissue[in_tissue > 0], 0.95)
            yield "snr", self._mosaic(snr, Scale("viridis", highest, "SNR"), STRIP)
        scan = self.measured.scan
        if scan.alignment and scan.alignment.polarities and scan.volumes:
            corrected = scan.volumes.signal[scan.table.reference.argmax()]
            yield from self._of_the_pair(scan.alignment.polarities, corrected)
        if self.measured.worst_slice:
            yield "worst_slice", self._beside_its_fit(self.measured.worst_slice)

    def of_the_maps(self) -> Named:
        maps, colours = self.maps, COLOUR_BRIGHTNESS * self.maps["colorFA"]
        yield "fa", self._mosaic(maps["FA"], FA_SCALE)
        yield "colour", self._mosaic(colours, None)
        if self.planes.is_solid:
            yield "colour_planes", self.planes.sheet(colours)
        yield "md", self._mosaic(1e3 * maps["MD"], Scale("gray", 3, "µm²/ms"), STRIP)
        for spec in own_maps(self.measured.design.model.spec):
            if spec.summarised and spec.display:
                scale = Scale("gray", spec.display[1], spec.name)
                yield spec.name, self._mosaic(maps[spec.name], scale, STRIP)
        if self.measured.is_corrected and (before := self.measured.scan.unaligned_fa) is not None:
            yield "unaligned", self._mosaic(before[None, self.index], FA_SCALE, STRIP)
            yield "aligned", self._mosaic(maps.get("plain_FA", maps["FA"]), FA_SCALE, STRIP)
        if self.is_denoised:
            removed = Scale("RdBu_r", 0.2, "FA removed", -0.2)
            yield "before", self._mosaic(maps["plain_FA"], FA_SCALE, STRIP)
            yield "after", self._mosaic(maps["FA"], FA_SCALE, STRIP)
            yield "removed", self._mosaic(maps["plain_FA"] - maps["FA"], removed, STRIP)

    def of_the_solver(self) -> Named:
        maps, iterations = self.maps, self.maps["iterations"]
        constrained = Status.CONSTRAINED.is_set(maps["status"][0])
        marked = np.where(constrained, HIGHLIGHT, 0.8 * maps["FA"])
        yield "constrained", self.planes.sheet(marked)
        scale = "plasma", _brightest(iterations[iterations > 0], 0.999), "Iterations"
        yield "iterations", self.planes.sheet(iterations, scale, under=0.6 * maps["FA"])
