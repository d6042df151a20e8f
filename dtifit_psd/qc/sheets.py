"""Lay pictures of slices out on a black sheet, true to scale and as large as they will go."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

WIDTH, TALLEST, SHORTEST = 10.0, 4.8, 1.6  # inches
DOTS_PER_INCH = 130
LEFT, RIGHT, ABOVE, BELOW = 0.25, 0.85, 0.25, 0.25  # inches, for labels and the colour bar
GAP = 0.03  # of a tile's width
OUTLINE = (255, 70, 50)


@dataclass(frozen=True)
class Scale:
    colour_map: str
    highest: float
    label: str
    lowest: float = 0.0


@dataclass(frozen=True)
class Tile:
    colours: np.ndarray  # (height, width, 3) from 0 to 1, with the lowest row first
    voxel_size: tuple[float, float]  # across and up
    sides: str  # the letters for its left, right and top
    label: str = ""
    outline: np.ndarray | None = None  # (height, width): the region to draw a line round

    @property
    def size(self) -> np.ndarray:
        """Width and height in mm."""
        return np.multiply(self.colours.shape[1::-1], self.voxel_size)


def coloured(values: np.ndarray, scale: Scale | None) -> np.ndarray:
    """RGB for a picture (height, width, 1) on a scale, or (height, width, 3) without one."""
    if scale is None:
        return np.nan_to_num(values).clip(0, 1)
    shares = (values[..., 0] - scale.lowest) / (scale.highest - scale.lowest)
    return colormaps[scale.colour_map](shares.clip(0, 1).astype(float))[..., :3]


def _pixels(tile: Tile, per_mm: float) -> Image.Image:
    """Voxels stay squares of one colour, so that nothing is smoothed away."""
    width, height = (max(round(side * per_mm), 1) for side in tile.size)

    def enlarged(picture: np.ndarray) -> np.ndarray:
        image = Image.fromarray(picture[::-1].astype(np.uint8))
        return np.array(image.resize((width, height), Image.Resampling.NEAREST))

    pixels = enlarged(255 * tile.colours.clip(0, 1))
    if tile.outline is not None:
        inside = enlarged(tile.outline)
        pixels[1:][inside[1:] != inside[:-1]] = OUTLINE
        pixels[:, 1:][inside[:, 1:] != inside[:, :-1]] = OUTLINE
    return Image.fromarray(pixels)


def _arrangement(cell: np.ndarray, count: int, one_row: bool) -> tuple[int, float]:
    """The number of columns that makes cells of this size largest, and the inches to a mm then."""
    options = [count] if one_row else range(count, 0, -1)
    scales = {
        columns: min(
            (WIDTH - LEFT - RIGHT) / (columns * cell[0]),
            TALLEST / (ceil(count / columns) * cell[1]),
        )
        for columns in options
    }
    return max(scales.items(), key=lambda option: option[1])


def draw_sheet(tiles: list[Tile], scale: Scale | None = None, one_row: bool = False) -> Figure:
    """Tiles in reading order. Tiles with labels go in one row; a mosaic's sides are marked once."""
    labelled = any(tile.label for tile in tiles)
    cell = np.max([tile.size for tile in tiles], axis=0) * (1 + GAP * (4 if labelled else 1))
    columns, per_mm = _arrangement(cell, len(tiles), one_row or labelled)
    used = cell * per_mm * (columns, ceil(len(tiles) / columns))
    height = max(used[1] + ABOVE + BELOW, SHORTEST)
    corner = np.array([LEFT + (WIDTH - LEFT - RIGHT - used[0]) / 2, (height - used[1]) / 2])

    figure = Figure((WIDTH, height), DOTS_PER_INCH, facecolor="black")
    sheet = Image.new("RGB", (round(WIDTH * DOTS_PER_INCH), int(height * DOTS_PER_INCH)))

    def write(text: str, across: float, down: float, colour: str = "white") -> None:
        figure.text(across / WIDTH, 1 - down / height, text, color=colour, ha="center", va="center")

    for number, tile in enumerate(tiles):
        middle = corner + cell * per_mm * (np.array(divmod(number, columns)[::-1]) + 0.5)
        (left, top), (right, bottom) = (
            middle - tile.size * per_mm / 2,
            middle + tile.size * per_mm / 2,
        )
        sheet.paste(
            _pixels(tile, per_mm * DOTS_PER_INCH),
            (round(left * DOTS_PER_INCH), round(top * DOTS_PER_INCH)),
        )
        if labelled or number == 0:
            write(tile.sides[0], left - 0.08, middle[1])
            write(tile.sides[2], middle[0], top - 0.1)
        if labelled or number == columns - 1:
            write(tile.sides[1], right + 0.08, middle[1])
        write(tile.label, middle[0], corner[1] + used[1] + 0.08, "0.7")
    figure.figimage(np.asarray(sheet), zorder=-1)
    if scale:
        colours = ScalarMappable(Normalize(scale.lowest, scale.highest), scale.colour_map)
        bar = figure.colorbar(colours, figure.add_axes((0.925, 0.15, 0.012, 0.7)))
        bar.set_label(scale.label, color="white")
        bar.ax.tick_params(colors="white", labelsize=9)
    return figure
