"""Where each sample lies in a file whose volumes do not simply follow one another."""

from dataclasses import dataclass
from math import prod

import numpy as np


@dataclass(frozen=True)
class Axis:
    size: int
    # 0 for an axis of space. Otherwise what one step along it adds to the volume's number.
    volume_step: int = 0


@dataclass(frozen=True)
class Layout:
    """A file's axes, fastest first. The axes of space are in the order of the image's grid.

    The file is a series of groups, each of which holds some volumes whole. A group is a series of
    cells, each of which holds those volumes' samples for a run of voxels.
    """

    axes: tuple[Axis, ...]

    @classmethod
    def unless_plain(cls, axes: list[Axis]) -> "Layout | None":
        """None where the volumes follow one another in order, as in NIfTI."""
        layout = cls(tuple(axis for axis in axes if axis.size > 1))
        numbers = layout.volume_numbers()
        in_order = np.array_equal(numbers, np.arange(numbers.size)[:, None])
        return None if in_order else layout

    def _before_last(self, axes: tuple[Axis, ...], spatial: bool) -> tuple[Axis, ...]:
        """`axes`, without the slowest ones for as long as they are (or are not) of space."""
        while axes and (axes[-1].volume_step == 0) == spatial:
            axes = axes[:-1]
        return axes

    @property
    def _cell(self) -> tuple[Axis, ...]:
        return self._before_last(self._before_last(self.axes, spatial=False), spatial=True)

    @property
    def cell_voxels(self) -> int:
        return prod(axis.size for axis in self._cell if not axis.volume_step)

    def volume_numbers(self) -> np.ndarray:
        """(groups, volumes in a group), in the order of the file."""
        numbers = np.zeros(1, int)
        for axis in self.axes:
            if axis.volume_step:
                numbers = np.add.outer(np.arange(axis.size) * axis.volume_step, numbers).ravel()
        in_group = prod(axis.size for axis in self._cell if axis.volume_step)
        return (numbers - numbers.min()).reshape(-1, in_group)

    def by_volume(self, cells: np.ndarray) -> np.ndarray:
        """(volumes in a group, voxels) from a flat run of whole cells."""
        slowest_first = self._cell[::-1]
        of_volumes = [at for at, axis in enumerate(slowest_first, 1) if axis.volume_step]
        block = cells.reshape(-1, *(axis.size for axis in slowest_first))
        block = np.moveaxis(block, of_volumes, range(len(of_volumes)))
        return block.reshape(prod(block.shape[: len(of_volumes)]), -1)
