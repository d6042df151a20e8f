"""The report's pictures of the scan and its maps."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from dtifit_psd.model.status import Status
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.qc.evidence import KURTOSIS_MAPS, PicturedEvidence, ShownSlice
from dtifit_psd.qc.planes import Planes
from dtifit_psd.qc.sheets import Scale, coloured, draw_sheet

MOSAIC, STRIP = 12, 6  # slices
COLOUR_BRIGHTNESS = 1.3
HIGHLIGHT = np.array([[1], [0.5], [0.05]], np.float32)
FA_SCALE = Scale("gray", 1, "FA")
Named = Iterator[tuple[str, Figure]]


def _brightest(values: np.ndarray, share: float = 0.99) -> float:
    """A scale's upper end, which a few wild voxels do not set."""
    return float(np.quantile(values, share)) if values.size and values.max() > 0 else 1.0


class Pictures:
    """Each public method gives figures by the names that the template uses."""

    def __init__(self, index: np.ndarray, fitted: Fitted, evidence: PicturedEvidence) -> None:
        self.maps, self.evidence, self.tissue = fitted.maps, evidence, evidence.tissue
        self.index, self.masked = index, evidence.scan.masked
        # The crop holds all of a mask, so that its outline can be judged.
        shown = np.arange(len(index)) if self.masked else self.tissue
        self.planes = Planes(evidence.scan.image.grid, index, shown)
        self.outline = self.planes.body
        if self.masked:
            (self.outline,) = self.planes.volumes(np.ones((1, len(index)), bool))

    def _mosaic(self, rows: np.ndarray, scale: Scale | None, count: int = MOSAIC) -> Figure:
        planes = self.planes
        volumes = planes.volumes(rows)
        tiles = [
            planes.tile(coloured(planes.cut(volumes, *at), scale) * planes.shade(*at), at[0])
            for at in planes.mosaic_cuts(count)
        ]
        return draw_sheet(tiles, scale, one_row=count <= STRIP and planes.is_solid)

    def _outlined(self, image: np.ndarray) -> Figure:
        planes, scale = (
            self.planes,
            Scale("gray", 1.1 * _brightest(image[self.index[self.tissue]]), "Signal"),
        )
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

    def _beside_its_fit(self, shown: ShownSlice) -> Figure:
        planes, grid = self.planes, self.evidence.scan.image.grid
        plane, place = planes.stored_slice(shown.place)
        brightest = _brightest(shown.fitted[np.isin(shown.index, self.index[self.tissue])])
        grey = Scale("gray", 1.1 * brightest, "")
        signed = Scale("RdBu_r", 50, "Difference (%)", -50)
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

    def of_the_scan(self) -> Named:
        for name, of_references in (("reference", True), ("weighted", False)):
            if (image := self.evidence.mean_image(of_references)) is not None:
                yield name, self._outlined(image)
        if "SNR" in self.maps:
            highest = _brightest(self.maps["SNR"][0, self.tissue], 0.95)
            yield "snr", self._mosaic(self.maps["SNR"], Scale("viridis", highest, "SNR"), STRIP)
        if self.evidence.worst_slice:
            yield "worst_slice", self._beside_its_fit(self.evidence.worst_slice)

    def of_the_maps(self) -> Named:
        maps, colours = self.maps, COLOUR_BRIGHTNESS * self.maps["colorFA"]
        yield "fa", self._mosaic(maps["FA"], FA_SCALE)
        yield "colour", self._mosaic(colours, None)
        if self.planes.is_solid:
            yield "colour_planes", self.planes.draw(colours)
        yield "md", self._mosaic(1e3 * maps["MD"], Scale("gray", 3, "MD (µm²/ms)"), STRIP)
        for name in KURTOSIS_MAPS:
            if name in maps:
                yield name, self._mosaic(maps[name], Scale("gray", 2, name), STRIP)
        if "plain_FA" in maps:
            removed = Scale("RdBu_r", 0.2, "FA removed", -0.2)
            yield "before", self._mosaic(maps["plain_FA"], FA_SCALE, STRIP)
            yield "after", self._mosaic(maps["FA"], FA_SCALE, STRIP)
            yield "removed", self._mosaic(maps["plain_FA"] - maps["FA"], removed, STRIP)

    def of_the_solver(self) -> Named:
        maps, iterations = self.maps, self.maps["iterations"]
        constrained = Status.CONSTRAINED.is_set(maps["status"][0])
        marked = np.where(constrained, HIGHLIGHT, 0.8 * maps["FA"])
        yield "constrained", self.planes.draw(marked)
        scale = "plasma", _brightest(iterations[iterations > 0], 0.999), "Iterations"
        yield "iterations", self.planes.draw(iterations, scale, under=0.6 * maps["FA"])
