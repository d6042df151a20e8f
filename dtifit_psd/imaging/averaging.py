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
        self.count += 1
        if values.dtype.kind != "f" or (present := np.isfinite(values)).all():
            self.total += values
            return
        np.add(self.total, values, out=self.total, where=present)
        self.absences += ~present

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
