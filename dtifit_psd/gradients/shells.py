"""Find the reference volumes, group b-values into shells, and choose volumes by b-value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.notes import Remedy

REFERENCE_B = 50.0  # s/mm²; cited: DIPY's default. Volumes up to here are references in any table
# The rest are chosen.
HIGHEST_REFERENCE_B = 150.0  # crusher and imaging gradients give references up to about 110
REFERENCE_SCATTER = 30.0  # the widest step in b among one scan's references
WEIGHTING_JUMP = 2.5  # the lowest shell has at least this many times the references' b
BMAX_SLACK = 1.02  # scanners scatter a nominal 1000 up to about 1015
SHELL_SCATTER = 0.05  # of a shell's b


@dataclass(frozen=True)
class Shell:
    """Volumes of about one b-value. As an index, it stands for those volumes."""

    b: float  # their mean, in s/mm²
    volumes: np.ndarray  # their positions in the table
    is_reference: bool

    def __len__(self) -> int:
        return len(self.volumes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.volumes, dtype, copy=copy)


def tolerance(shell: float) -> float:
    """How far a volume's b may lie from its shell's, in s/mm²."""
    return max(REFERENCE_B, SHELL_SCATTER * shell)


def find_reference_b(bvals: np.ndarray, bvecs: np.ndarray) -> float:
    """The largest b of a reference volume, for b (N,) in s/mm² and directions (N, 3).

    Volumes a little above 50 are references if they stand well below the rest, unless they are a
    shell of their own: several directions, set apart from references lower still.
    """
    borderline = (bvals > REFERENCE_B) & (bvals <= HIGHEST_REFERENCE_B)
    lower, higher = bvals[bvals <= REFERENCE_B], bvals[bvals > HIGHEST_REFERENCE_B]
    if not (borderline.any() and higher.size):
        return REFERENCE_B
    highest = float(bvals[borderline].max())
    set_apart = lower.size > 0 and bvals[borderline].min() - lower.max() > REFERENCE_SCATTER
    several_directions = np.linalg.matrix_rank(bvecs[borderline], tol=0.1) == 3
    if higher.min() < WEIGHTING_JUMP * highest or (set_apart and several_directions):
        return REFERENCE_B
    return highest


def group(bvals: np.ndarray, reference_b: float = REFERENCE_B) -> list[np.ndarray]:
    """Positions of each shell's volumes, lowest shell first. References are one shell."""
    order = np.argsort(bvals, kind="stable")
    starts = [0]
    for position, b in enumerate(bvals[order]):
        lowest = bvals[order[starts[-1]]]
        if b > (reference_b if lowest <= reference_b else lowest + 2 * tolerance(lowest)):
            starts.append(position)
    return [np.sort(shell) for shell in np.split(order, starts[1:])]


def find(bvals: np.ndarray, reference_b: float = REFERENCE_B) -> list[Shell]:
    """Lowest first. References are one shell."""
    return [
        Shell(float(bvals[volumes].mean()), volumes, bool(bvals[volumes[0]] <= reference_b))
        for volumes in group(bvals, reference_b)
    ]


def summarise(bvals: np.ndarray, reference_b: float = REFERENCE_B) -> list[dict[str, int]]:
    """Each shell's mean "b" and its number of "volumes", lowest first."""
    return [{"b": round(shell.b), "volumes": len(shell)} for shell in find(bvals, reference_b)]


def describe(bvals: np.ndarray, reference_b: float = REFERENCE_B) -> str:
    """For messages: "2 at b=0, 30 at b=1000", cut short when there are many shells."""
    shells = [f"{shell['volumes']} at b={shell['b']}" for shell in summarise(bvals, reference_b)]
    return ", ".join(shells if len(shells) <= 8 else [*shells[:8], "..."])


def choose(
    bvals: np.ndarray, options: TableOptions, name: str, reference_b: float = REFERENCE_B
) -> np.ndarray:
    """Which volumes `--bmax` and `--shells` keep. Naming any reference's b keeps them all."""
    reference = bvals <= reference_b
    chosen = np.full(len(bvals), not options.shells)
    for shell in options.shells:
        members = np.abs(bvals - shell) <= tolerance(shell)
        if shell <= reference_b or (members.any() and reference[members].all()):
            members |= reference
        if not members.any():
            raise InputError(
                f"{name}: no volume is within {tolerance(shell):g} of b={shell:g}. "
                f"The table has {describe(bvals, reference_b)}",
                Remedy("change --shells", "--shells"),
            )
        chosen |= members
    if options.bmax is not None:
        chosen &= bvals <= options.bmax * BMAX_SLACK
    return chosen
