"""Cut a map along the anatomical axes, cropped to the anatomy, however it is stored."""

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation
from PIL.Image import Image

from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.tissue import enclosed
from dtifit_psd.qc.drawing.sheets import Scale, Tile, coloured, draw_sheet

# The axis cut, the axes shown across and up, and the labels at left, right and top.
PLANES = {"axial": (2, 0, 1, "LRA"), "coronal": (1, 0, 2, "LRS"), "sagittal": (0, 1, 2, "PAS")}
MOSAIC, STRIP = 12, 6  # slices
SPECKS = 0.03  # of the fullest plane's voxels; a plane with fewer holds only specks
MARGIN = 0.07  # of the anatomy's width
BACKGROUND_BRIGHTNESS = 0.2
FEWEST_FOR_CROSS_CUTS, THICK = 12, 2.5  # slices; and their thickness over a voxel's width


class Planes:
    """Cuts through `tissue`, given as positions in `index`. The subject's left is on the left."""

    def __init__(self, grid: Grid, index: np.ndarray, tissue: np.ndarray) -> None:
        self.grid, self.index = grid, index
        self.orientation = io_orientation(grid.affine)
        self.spacing = grid.voxel_size[np.argsort(self.orientation[:, 0])]
        inside = self.upright(grid.scatter(index[tissue], np.ones(len(tissue), bool)))
        self.centre, self.span, self.crop = [], [], []
        for axis in range(3):
            counts = inside.sum(axis=tuple({0, 1, 2} - {axis}))
            low, high = np.flatnonzero(counts >= SPECKS * counts.max())[[0, -1]]
            margin = max(round(MARGIN * (high - low)), 3)
            self.centre.append(int(np.searchsorted(counts.cumsum(), counts.sum() / 2)))
            self.span.append((low, high))
            self.crop.append(slice(max(low - margin, 0), high + margin + 1))
        slices = np.array(inside.shape)
        is_slab = (slices < FEWEST_FOR_CROSS_CUTS) | (self.spacing > THICK * self.spacing.min())
        self.is_solid = not is_slab.any()  # if not, only its own slices are worth showing
        self.main_plane = (
            "axial" if is_slab[2] or self.is_solid else self._cutting(is_slab.argmax())
        )
        # With its holes filled, such as fluid and what lies far from the coils.
        self.body = enclosed(inside, PLANES[self.main_plane][1:3])

    def shade(self, plane: str, place: int) -> np.ndarray:
        """A factor for a picture that dims the background, where maps show only noise."""
        return np.where(self.cut([self.body], plane, place), 1, BACKGROUND_BRIGHTNESS)

    @staticmethod
    def _cutting(axis: int | np.integer) -> str:
        return next(name for name, plane in PLANES.items() if plane[0] == axis)

    def upright(self, volume: np.ndarray) -> np.ndarray:
        """A flat or 3D volume of the grid, with its axes running right, forwards and up."""
        return apply_orientation(volume.reshape(self.grid.shape, order="F"), self.orientation)

    def volumes(self, rows: np.ndarray) -> list[np.ndarray]:
        """Upright volumes, from rows (components, voxels) over `index`."""
        return [self.upright(self.grid.scatter(self.index, row)) for row in rows]

    def stored_slice(self, number: int) -> tuple[str, int]:
        """The plane and the place of a slice along the image's third axis."""
        axis, way = self.orientation[2]
        return self._cutting(int(axis)), number if way > 0 else self.grid.shape[2] - 1 - number

    def cut(self, volumes: list[np.ndarray], plane: str, place: int) -> np.ndarray:
        """A picture (height, width, components), with its lowest row first."""
        axis, across, up, _ = PLANES[plane]
        layers = (np.moveaxis(volume, axis, 0)[place] for volume in volumes)
        return np.dstack([layer[self.crop[across], self.crop[up]].T for layer in layers])

    def cross_cuts(self) -> list[tuple[str, int]]:
        """Each plane through the middle of the tissue."""
        return [(name, self.centre[plane[0]]) for name, plane in PLANES.items()]

    def mosaic_cuts(self, count: int) -> list[tuple[str, int]]:
        """Up to `count` parallel slices, evenly spaced through the tissue."""
        low, high = self.span[PLANES[self.main_plane][0]]
        places = low + (np.arange(count) + 0.5) / count * (high + 1 - low)
        return [(self.main_plane, place) for place in sorted(set(places.astype(int).tolist()))]

    def positions_in(self, cuts: list[tuple[str, int]]) -> np.ndarray:
        """The positions in `index` of the voxels that `cuts` show."""
        (numbered,) = self.volumes(np.arange(1, len(self.index) + 1, dtype=np.int32)[None])
        shown = np.concatenate([self.cut([numbered], *where).ravel() for where in cuts])
        return np.sort(shown[shown > 0]) - 1

    def tile(
        self, colours: np.ndarray, plane: str, label: str = "", outline: np.ndarray | None = None
    ) -> Tile:
        _, across, up, sides = PLANES[plane]
        return Tile(colours, (self.spacing[across], self.spacing[up]), sides, label, outline)

    def cuts(self, rows: np.ndarray) -> list[np.ndarray]:
        """For rows (components, voxels), each plane's picture (height, width, components)."""
        volumes = self.volumes(rows)
        return [self.cut(volumes, *where) for where in self.cross_cuts()]

    def sheet(
        self,
        rows: np.ndarray,
        scale: tuple[str, float, str] | None = None,
        under: np.ndarray | None = None,
    ) -> Image:
        """One row with its colour map, upper limit and label; or three rows of RGB.

        It is shown in three planes, or a slab in a few of its slices. Where the row is zero,
        `under` shows through in grey.
        """
        cuts = self.cross_cuts() if self.is_solid else self.mosaic_cuts(3)
        colour_scale = Scale(*scale) if scale else None
        volumes, beneath = self.volumes(rows), self.volumes(rows[:0] if under is None else under)
        tiles = []
        for plane, place in cuts:
            values = self.cut(volumes, plane, place)
            colours = coloured(values, colour_scale)
            if colour_scale:
                grey = self.cut(beneath, plane, place) if beneath else 0
                colours = np.where(values != 0, colours, grey)
            colours = colours * self.shade(plane, place)
            tiles.append(self.tile(colours, plane, plane if self.is_solid else ""))
        return draw_sheet(tiles, colour_scale)
