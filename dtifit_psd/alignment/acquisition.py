"""What the registration needs to know of how each volume was acquired."""

from typing import NamedTuple

import numpy as np

from dtifit_psd.gradients.table import GradientTable

# Chosen: shells of fewer volumes are joined to the next, up to this ratio of b-values, as on a grid
# in q-space. Above this b, in s/mm², fluid is dark.
SMALL_SHELL, ALIKE_B, DARK_FLUID_B = 12, 1.6, 700.0


class Acquisition(NamedTuple):
    bvals: np.ndarray  # 0 for a reference
    bvecs: np.ndarray  # in any frame
    series: np.ndarray  # each volume's; the head may have moved at will between two
    groups: list[np.ndarray]  # the volumes of like contrast

    @classmethod
    def of(cls, table: GradientTable, series: np.ndarray | None = None) -> "Acquisition":
        groups: list[np.ndarray] = []
        for shell in table.shells:
            last = groups[-1] if groups else np.zeros(0, int)
            alike = len(last) and shell.b < ALIKE_B * table.bvals[last].min()
            if alike and not table.reference[last[0]] and len(shell) < SMALL_SHELL:
                groups[-1] = np.union1d(last, shell.volumes)
            else:
                groups.append(shell.volumes)
        series = np.zeros(len(table.bvals), int) if series is None else series
        return cls(np.where(table.reference, 0, table.bvals), table.bvecs, series, groups)

    @classmethod
    def of_references(cls, count: int) -> "Acquisition":
        """Each from a series of its own."""
        return cls(np.zeros(count), np.zeros((count, 3)), np.arange(count), [np.arange(count)])

    @property
    def gradients(self) -> np.ndarray:
        """(volumes, 6): each volume's gradient and the one before it, with the strongest as 1."""
        own = self.bvecs * np.sqrt(self.bvals / max(self.bvals.max(), 1))[:, None]
        follows = np.diff(self.series, prepend=-1) == 0
        return np.hstack([own, np.roll(own, 1, axis=0) * follows[:, None]])

    def anchor(self, brightness: np.ndarray) -> np.ndarray:
        """The group against which the others are placed: the least noisy with dark fluid."""
        worth = brightness * np.minimum(self.bvals / DARK_FLUID_B, 1)
        return max(self.groups, key=lambda rows: worth[rows].mean() * np.sqrt(len(rows)))
