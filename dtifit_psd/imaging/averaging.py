"""The mean of volumes in which some samples are absent."""

from collections.abc import Iterable
from itertools import chain

import numpy as np


class RunningMean:
    """Of arrays of one shape. A sample that is not finite is absent, and counts for nothing."""

    def __init__(self, shape: int | tuple[int, ...]) -> None:
        self.total, self.count = np.zeros(shape), 0
        self.absences: np.ndarray | int = 0

    @np.errstate(all="ignore")
    def add(self, values: np.ndarray) -> None:
        if values.dtype.kind == "f" and not np.isfinite(values.sum()):
            absent = ~np.isfinite(values)
            values, self.absences = np.where(absent, 0, values), self.absences + absent
        self.total += values
        self.count += 1

    @property
    def mean(self) -> np.ndarray:
        """Zero where every sample is absent."""
        return self.total / np.maximum(self.count - self.absences, 1)


def mean_of_present(volumes: Iterable[np.ndarray]) -> np.ndarray:
    """The `RunningMean` of one or more `volumes`."""
    remaining = iter(volumes)
    running = RunningMean((first := next(remaining)).shape)
    for volume in chain([first], remaining):
        running.add(volume)
    return running.mean
