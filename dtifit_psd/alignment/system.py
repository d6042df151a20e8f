"""One Gauss-Newton step for all the volumes at once, in time linear in their number.

The matrix is block tridiagonal, as the prior on the head joins only successive volumes, but for a
few columns: a group's modes, its link to the anchor, and the eddy currents' coefficients. Those are
carried as a border of further unknowns, and eliminated last.
"""

import numpy as np

from dtifit_psd.alignment.acquisition import Acquisition
from dtifit_psd.alignment.poses import EDDY, FIRST_ORDER, GAIN, HEAD
from dtifit_psd.alignment.prediction import Comparison

# Lengths are in mm for a head of USUAL_RADIUS, and scale with the tissue.
USUAL_RADIUS = 55.0
# Tuned on planted motion: how many independent points a volume is worth; the scale of the Cauchy
# prior on the head's steps; and how far eddy terms may stray from being linear in the gradient.
INDEPENDENT_POINTS, HEAD_STEP, EDDY_SLACK = 130, 0.13, 0.03
# Chosen: the size of an eddy term at the strongest gradient, of the first order and of the second;
# the share of that which lingers from the gradient before; and a step between two series.
EDDY_SIZES, LINGERING, BETWEEN_SERIES = (2.0, 0.3), 0.15, 3.0
DAMPING = 0.01  # per mm²
EXACT = 1e-3  # mm


class System:
    """The data's share of the step from `unknowns`. `solve` adds the priors."""

    def __init__(self, unknowns: np.ndarray, acquisition: Acquisition, radius: float) -> None:
        self.unknowns, self.acquisition, self.unit = unknowns, acquisition, radius / USUAL_RADIUS
        count, width = unknowns.shape
        self.blocks = np.tile(DAMPING / self.unit**2 * np.eye(width), (count, 1, 1))
        self.slope = np.zeros((count, width))
        # The matrix also has sign·uuᵀ for each column u, which is (volumes, unknowns).
        self.columns: list[np.ndarray] = []
        self.signs: list[float] = []

    def add_group(self, rows: np.ndarray, found: Comparison, jacobians: np.ndarray) -> None:
        """`jacobians` (modes, unknowns, points) are those of `found.samples`.

        The slope is exact. The curvature takes every volume to have the group's mean information A,
        of which the mean image has Ā. A movement of all volumes alike then costs nothing, and one
        along a mode of the smoother costs A − λĀ, as the prediction moves with it.
        """
        worth = INDEPENDENT_POINTS / len(found.weights)
        by_mode = np.tensordot(found.scores, jacobians, (1, 2))
        slope = worth * np.einsum("nm,nmk->nk", found.modes, by_mode)
        self.slope[rows] += slope - slope.mean(axis=0)  # a group cannot see its own offset
        information = (jacobians * found.weights @ jacobians.mT).astype(float) * worth / len(rows)
        self.blocks[rows] += (whole := information.sum(axis=0))
        roots = [_root(whole), *(np.sqrt(found.shrinkage[1:, None, None]) * _root(information[0]))]
        for mode, root in zip(found.modes.T, roots, strict=True):
            columns = np.zeros((*self.slope.shape, root.shape[1]))
            columns[rows] = (1 - 1e-6) * mode[:, None, None] * root
            self.columns.append(columns)
            self.signs += [-1] * root.shape[1]

    def hold(self, weights: np.ndarray, axis: int, target: np.ndarray, errors: np.ndarray) -> None:
        """Hold a weighted sum of the volumes' apparent positions near `target`."""
        columns = weights[:, None, None] * apparent(self.slope.shape[1], axis) / errors
        self.slope += columns @ (np.tensordot(self.unknowns, columns, 2) - target / errors)
        self.columns.append(columns)
        self.signs += [1] * 6

    def solve(self) -> np.ndarray:
        """The step. The heavy-tailed priors are met by reweighting, from a first pass in which they
        are slack, so that a jump can open."""
        acquisition, unit, terms = self.acquisition, self.unit, self.unknowns[:, EDDY].shape[1]
        between_series = np.diff(acquisition.series) != 0
        step_scales = unit * np.where(between_series, BETWEEN_SERIES, HEAD_STEP)
        is_driven = acquisition.gradients.any(axis=1)
        jumps, strays = np.full(len(step_scales), (100 * unit) ** 2), np.zeros(len(self.slope))
        for _ in range(3):
            slack = np.tile(
                np.where(is_driven, EDDY_SLACK * unit, EXACT * unit)[:, None] ** 2, terms
            )
            slack[:, 1:FIRST_ORDER] += (strays * (acquisition.bvals > 0) / 6)[:, None]
            step, linear = self._solve(7 / (step_scales**2 + jumps), 1 / slack)
            moved = self.unknowns + step
            jumps = np.square(np.diff(moved[:, HEAD], axis=0)).sum(axis=1)
            strays = np.square((moved[:, EDDY] - linear)[:, 1:FIRST_ORDER]).sum(axis=1)
        return step

    def _solve(self, stiffness: np.ndarray, adherence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step, and the eddy terms that are linear in the gradients. `stiffness` weighs the
        head's steps, and `adherence` (volumes, terms) each eddy term's departure from linear."""
        unknowns, gradients = self.unknowns, self.acquisition.gradients
        (count, width), terms = unknowns.shape, adherence.shape[1]
        blocks, slope = self.blocks.copy(), self.slope.copy()
        diagonal, coupling = np.einsum("nkk->nk", blocks), np.zeros((count - 1, width))
        coupling[:, HEAD] = stiffness[:, None]
        tension = coupling * np.diff(unknowns, axis=0)
        diagonal[1:] += coupling
        diagonal[:-1] += coupling
        slope[1:] += tension
        slope[:-1] -= tension
        diagonal[:, EDDY] += adherence
        slope[:, EDDY] += adherence * unknowns[:, EDDY]
        diagonal[:, GAIN] += 1

        # Each eddy term has a coefficient for each of the six gradient components.
        driven: np.ndarray = np.zeros((count, width, terms, 6))
        driven[:, EDDY] = (
            -(adherence[:, :, None] * np.eye(terms))[..., None] * gradients[:, None, None]
        )
        driven = driven.reshape(count, width, -1)
        sizes = np.outer(
            np.repeat(EDDY_SIZES, [FIRST_ORDER, 6])[:terms], np.repeat([1, LINGERING], 3)
        )
        among = np.einsum("nt,ni,nj,ts->tisj", adherence, gradients, gradients, np.eye(terms))
        among = among.reshape(6 * terms, -1) + np.diag((self.unit * sizes.ravel()) ** -2.0)

        border = np.concatenate([driven, *self.columns], axis=2)
        corner = np.diag(np.append(np.zeros(len(among)), np.negative(self.signs)))
        corner[: len(among), : len(among)] = among
        corner_slope = np.append(np.tensordot(unknowns, driven, 2), np.zeros(len(self.signs)))
        solved = _solve_tridiagonal(blocks, coupling, np.dstack([border, slope]))
        reduced = np.tensordot(border, solved, ((0, 1), (0, 1)))
        further = np.linalg.solve(corner - reduced[:, :-1], reduced[:, -1] - corner_slope)
        step = -solved[..., -1] - solved[..., :-1] @ further
        return step, gradients @ further[: len(among)].reshape(terms, 6).T


def apparent(width: int, axis: int) -> np.ndarray:
    """The matrix (unknowns, 6) that gives a volume's position, with its eddy currents' shift."""
    matrix = np.eye(width, 6)
    matrix[EDDY.start, axis] = 1
    return matrix


def _root(information: np.ndarray) -> np.ndarray:
    """L, with LLᵀ = `information`."""
    sizes, vectors = np.linalg.eigh(information)
    return (vectors * np.sqrt(sizes.clip(0)))[:, sizes > 1e-9 * sizes[-1]]


def _solve_tridiagonal(blocks: np.ndarray, coupling: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By Thomas's algorithm. Beside the `blocks` lie diagonal ones, with −`coupling` on them."""
    inverses = [np.linalg.inv(blocks[0])]
    right[0] = inverses[0] @ right[0]
    for n, link in enumerate(coupling[:, :, None], 1):
        inverses.append(np.linalg.inv(blocks[n] - link * inverses[-1] * link.T))
        right[n] = inverses[n] @ (right[n] + link * right[n - 1])
    for n in reversed(range(len(coupling))):
        right[n] += inverses[n] * coupling[n] @ right[n + 1]
    return right
