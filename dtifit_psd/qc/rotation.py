"""Find the rotation of a gradient table under which fibres continue best.

A table is rotated when the image was resampled without it, or when it is in the scanner's axes and
the scan is tilted. Every matrix here acts on the table's vectors, and its sign means nothing.
"""

from collections.abc import Callable

import numpy as np

from dtifit_psd.alignment.poses import rotation_matrices
from dtifit_psd.qc.continuity import Votes

Measure = Callable[[np.ndarray], Votes]  # the votes for each of the matrices (candidates, 3, 3)

STEPS = (16.0, 8.0, 4.0, 2.0, 1.0)  # degrees; chosen to end below the estimate's own error
MOST_MOVES = 8  # of each size
FAR = 40.0  # degrees; chosen, as a turn that any usable anatomy shows


def turns_about(axes: np.ndarray, degrees: float) -> np.ndarray:
    """The rotations both ways about each of the unit vectors `axes`."""
    return rotation_matrices(np.radians(degrees) * np.concatenate([axes, -axes]))


def degrees_between(matrices: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The angle of the rotation from each of `matrices` to `other`, or to its negative."""
    relative = matrices @ other.T
    trace = np.trace(relative, axis1=-2, axis2=-1) * np.sign(np.linalg.det(relative))
    return np.degrees(np.arccos(np.clip((trace - 1) / 2, -1, 1)))


def lead_over(measure: Measure, matrix: np.ndarray, *rivals: np.ndarray) -> float:
    """How far `matrix` is ahead of the closest of its `rivals`, in standard errors."""
    return float(measure(np.array([matrix, *rivals])).leads(0)[1:].min())


def best_rotation(measure: Measure, start: np.ndarray) -> np.ndarray:
    """The peak of the votes that a compass search reaches from `start`."""
    best, most = start, measure(start[None]).totals[0]
    for step in STEPS:
        turns = turns_about(np.eye(3), step)
        for _ in range(MOST_MOVES):
            totals = measure(turns @ best).totals
            if totals.max() <= most:
                break
            best, most = turns[totals.argmax()] @ best, totals.max()
    return best


def sharpness(measure: Measure, peak: np.ndarray, fibre_axes: np.ndarray) -> float:
    """The lead of `peak` over far turns about the fibres' own principal axes (3, 3), in rows.

    Parallel fibres can be turned about their axis at no cost, so their peak says nothing.
    """
    return lead_over(measure, peak, *(peak @ turns_about(fibre_axes, FAR)))
