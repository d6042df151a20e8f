"""Lay pictures of slices out on a black sheet, true to scale and as large as they will go.

Pillow draws them, several times as fast as Matplotlib would.
"""

from dataclasses import dataclass
from math import ceil
from pathlib import Path

import numpy as np
from matplotlib import colormaps, get_data_path
from matplotlib.ticker import MaxNLocator
from PIL import Image, ImageDraw, ImageFont

WIDTH, DOTS_PER_INCH = 10.0, 130  # of every figure of the report
ACROSS, TALLEST, SHORTEST = round(WIDTH * DOTS_PER_INCH), 620, 230  # pixels
LEFT, RIGHT, ABOVE, BELOW = 32, 120, 34, 34  # pixels, for labels and the colour bar
FONT = ImageFont.truetype(str(Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")), 17)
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
    """The number of columns that makes cells of this size largest, and the pixels to a mm then."""
    options = [count] if one_row else range(count, 0, -1)
    scales = {
        columns: min(
            (ACROSS - LEFT - RIGHT) / (columns * cell[0]),
            TALLEST / (ceil(count / columns) * cell[1]),
        )
        for columns in options
    }
    return max(scales.items(), key=lambda option: option[1])


def _add_colour_bar(sheet: Image.Image, scale: Scale) -> None:
    left, top, length = ACROSS - RIGHT + 28, round(0.2 * sheet.height), round(0.65 * sheet.height)
    values = np.linspace(scale.highest, scale.lowest, length)[:, None, None]
    bar = np.repeat(255 * coloured(values, scale), 14, axis=1).astype(np.uint8)
    sheet.paste(Image.fromarray(bar), (left, top))
    pen = ImageDraw.Draw(sheet)
    pen.text((ACROSS - RIGHT / 2, top - 26), scale.label, "white", FONT, "mm")
    for tick in MaxNLocator(4).tick_values(scale.lowest, scale.highest):
        share = (scale.highest - tick) / (scale.highest - scale.lowest)
        if -1e-6 <= share <= 1 + 1e-6:
            pen.text((left + 20, top + share * length), f"{tick:.6g}", "white", FONT, "lm")


def draw_sheet(tiles: list[Tile], scale: Scale | None = None, one_row: bool = False) -> Image.Image:
    """Tiles in reading order. Tiles with labels go in one row; a mosaic's sides are marked once."""
    labelled = any(tile.label for tile in tiles)
    cell = np.max([tile.size for tile in tiles], axis=0) * (1 + GAP * (4 if labelled else 1))
    columns, per_mm = _arrangement(cell, len(tiles), one_row or labelled)
    cell *= per_mm
    used = cell * (columns, ceil(len(tiles) / columns))
    sheet = Image.new("RGB", (ACROSS, max(round(used[1]) + ABOVE + BELOW, SHORTEST)))
    corner = np.array([LEFT + (ACROSS - LEFT - RIGHT - used[0]) / 2, (sheet.height - used[1]) / 2])
    pen = ImageDraw.Draw(sheet)
    for number, tile in enumerate(tiles):
        row, column = divmod(number, columns)
        across, down = corner + cell * (column + 0.5, row + 0.5)
        picture = _pixels(tile, per_mm)
        left, top = round(across - picture.width / 2), round(down - picture.height / 2)
        sheet.paste(picture, (left, top))
        if labelled or number == 0:
            pen.text((left - 10, down), tile.sides[0], "white", FONT, "mm")
            pen.text((across, top - 13), tile.sides[2], "white", FONT, "mm")
        if labelled or number == columns - 1:
            pen.text((left + picture.width + 10, down), tile.sides[1], "white", FONT, "mm")
        pen.text((across, corner[1] + used[1] + 10), tile.label, "silver", FONT, "mm")
    if scale:
        _add_colour_bar(sheet, scale)
    return sheet
