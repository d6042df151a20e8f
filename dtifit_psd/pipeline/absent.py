"""A sample of weight 0 is absent, and a volume that has no other is left out, as by `--exclude`."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from dtifit_psd.errors import InputError, NothingFitted
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.notes import Notes, name_volumes


class Absent:
    """Which samples of a scan's volumes have no weight, at a bit a voxel."""

    def __init__(self, grid: Grid, weights: Iterable[np.ndarray] = ()) -> None:
        self.size, self._bits = grid.size, dict[int, np.ndarray]()
        for number, volume in enumerate(weights):
            self.add(number, volume)

    def add(self, number: int, weights: np.ndarray) -> None:
        """`weights` is flat over the grid."""
        if not weights.all():
            self._bits[number] = np.packbits(weights == 0)

    def _of(self, number: int, index: np.ndarray | None) -> np.ndarray:
        absent = np.unpackbits(self._bits[number], count=self.size).view(bool)
        return absent if index is None else absent[index]

    def whole_volumes(self, index: np.ndarray | None) -> tuple[int, ...]:
        """Those without a sample in the voxels numbered `index`, or with None in any voxel."""
        return tuple(number for number in self._bits if self._of(number, index).all())

    def marked(
        self, number: int, values: np.ndarray, index: np.ndarray | None = None
    ) -> np.ndarray:
        """The volume's `values`, over those voxels, with NaN for the absent ones."""
        return np.where(self._of(number, index), np.nan, values) if number in self._bits else values


def table_with_weight(
    interpret: Callable[[TableOptions, Notes], GradientTable],
    options: TableOptions,
    weightless: Iterable[int],
    name: str,
    notes: Notes,
) -> GradientTable:
    """What `interpret` makes of the table, less the volumes to which `name` gives no weight."""
    if not (further := sorted(set(weightless) - set(options.exclude))):
        return interpret(options, notes)
    try:
        table = interpret(replace(options, exclude=(*options.exclude, *further)), notes)
    except InputError as error:
        interpret(options, Notes())  # a fault of the table's own comes first
        raise NothingFitted(
            f"{name}: nothing could be fitted, as the weights are all zero in "
            f"{name_volumes(further)} and too few volumes are left. Check the weights."
        ) from error
    notes.repair(f"{name}: left out {name_volumes(further)}, for lack of any weight", warn=False)
    return table
