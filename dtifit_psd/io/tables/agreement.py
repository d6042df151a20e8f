"""Whether two gradient tables say the same, once both are in one frame."""

from dataclasses import dataclass, replace

import numpy as np

from dtifit_psd.gradients.directions import NO_DIRECTION, unit_directions
from dtifit_psd.gradients.options import AXES, B_UNITS
from dtifit_psd.gradients.shells import REFERENCE_B, tolerance
from dtifit_psd.gradients.table import RawTable

SAME_DIRECTION = 1.0  # degrees; derived: rounding to two decimals turns each by up to 0.5


@dataclass(frozen=True)
class Difference:
    """How two tables differ. It is false where they agree."""

    turned: np.ndarray  # the numbers of the volumes whose directions differ
    degrees: float  # the largest angle between them
    reweighted: np.ndarray  # the numbers of the volumes whose b-values differ

    def __bool__(self) -> bool:
        return bool(self.turned.size or self.reweighted.size)


def _entries(table: RawTable, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """b-values, unit directions (or zero) in the bvec frame, and the directions' given lengths."""
    bvals, bvecs = (np.nan_to_num(c[volumes], posinf=0, neginf=0) for c in table.columns())
    length = np.linalg.norm(bvecs, axis=1)
    return bvals, unit_directions(bvecs) @ table.to_bvec_frame.T, length


def _unequal_b(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Which b-values differ, with each table in the unit that brings it nearest to 1000."""
    if not (first.max() > 0 and second.max() > 0):
        return first != second
    in_unit = ([bvals * factor for factor in B_UNITS.values()] for bvals in (first, second))
    first, second = (min(ways, key=lambda b: abs(np.log(b.max() / 1000))) for ways in in_unit)
    return np.abs(first - second) > [tolerance(b) for b in first]


@np.errstate(all="ignore")
def compare_tables(first: RawTable, second: RawTable, volumes: np.ndarray) -> Difference:
    """Compare the entries numbered `volumes`, which both tables must have.

    A direction's sign and length, the unit of b, and the directions of references do not count.
    """
    bvals, bvecs, length = _entries(first, volumes)
    other_bvals, other_bvecs, other_length = _entries(second, volumes)
    # Either table may hold part of b in its directions' lengths.
    unequal = min(
        (
            _unequal_b(mine, theirs)
            for mine in (bvals, bvals * length**2)
            for theirs in (other_bvals, other_bvals * other_length**2)
        ),
        key=np.sum,
    )
    weighted = bvals > min(REFERENCE_B, 0.05 * bvals.max())
    directed = weighted & (length > NO_DIRECTION) & (other_length > NO_DIRECTION)
    cosine = np.abs((bvecs * other_bvecs).sum(axis=1)).clip(max=1)
    angle = np.where(directed, np.degrees(np.arccos(cosine)), 0)
    return Difference(volumes[angle > SAME_DIRECTION], float(angle.max()), volumes[unequal])


def mirror_axis(first: RawTable, second: RawTable, volumes: np.ndarray) -> str | None:
    """The one axis of the bvec frame in which the tables are mirror images."""
    for axis, signs in zip(AXES, 1 - 2 * np.eye(3), strict=True):
        mirrored = replace(first, to_bvec_frame=np.diag(signs) @ first.to_bvec_frame)
        if not compare_tables(mirrored, second, volumes):
            return axis
    return None


def count_entries(table: RawTable) -> int | None:
    """None where the table's b-values and directions differ in number."""
    bvals, bvecs = table.columns()
    return len(bvals) if len(bvals) == len(bvecs) else None
