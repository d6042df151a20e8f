"""The discrete problem of `--denoise tgv`: its terms, their weights, and safe step sizes.

    minimise ½ Σ (u − f)ᵀP(u − f) + Σ α₁‖∇u − w‖ + Σ α₀‖Ew‖   over u ⪰ floor and w

The grid is staggered, so that reversing an axis changes nothing. The tensors u lie in the voxels,
and the slope w along each axis lies on the face between two voxels. Every voxel owns nine terms:

    0 to 2   ∇u − w, on its face ahead along each axis
    3 to 5   the diagonal of the symmetrised derivative Ew, at its centre
    6 to 8   the rest of Ew, on its edge ahead in each of PLANES

Each term is a tensor, whose isotropic and deviatoric parts have a Frobenius norm each. A term that
would reach outside the mask has no weight.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.denoise.field import ENTRY, Field, Gaussian

PLANES = ((0, 1), (0, 2), (1, 2))
# The first three are tuned on the cases of benchmarks/denoising.py, and the rest are chosen.
FIRST_ORDER = (0.34, 0.6)  # α₁ times the local standard error: isotropic, deviatoric
SECOND_ORDER = 0.19  # α₀ over α₁
EDGE_CONTRAST = 8.0  # α₁ is halved on a face across which the signal jumps by this many errors
ERROR_WIDTH = 2.0  # voxels over which the standard errors are averaged
LEAST_ERROR = 1e-4  # the iteration runs in single precision
# These set only the speed of convergence: how far u and w move in a step, in squared standard
# errors, and how far the second-order duals move, relative to the first-order ones.
TENSOR_STRIDE, SLOPE_STRIDE, SECOND_ORDER_STRIDE = 20.0, 30.0, 0.7


class Problem(NamedTuple):
    """Pairs along the last axis are for the isotropic and the deviatoric part."""

    neighbours: np.ndarray  # (voxels, 2, 3): ahead, then behind; `voxels` where outside
    reach: np.ndarray  # (3,): one over each axis' spacing
    weights: np.ndarray  # (voxels, 9, 2): α at strength 1
    dual_steps: np.ndarray  # (voxels, 9, 2)
    primal_steps: np.ndarray  # (voxels, 4, 2): of u, and of w along each axis


def local_errors(field: Field) -> np.ndarray:
    """Standard errors (voxels, 2), as geometric means over each voxel's surroundings."""
    logs = np.log(np.maximum(field.errors, LEAST_ERROR))
    means = field.lattice.local_means(logs, np.ones(len(field)), ERROR_WIDTH)
    return np.exp(means.T, dtype=np.float32, order="C")


def _at(values: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """The rows of `values` for `voxels`, with NaN for one that is outside."""
    return np.vstack([values, np.full((1, 2), np.nan, values.dtype)]).take(voxels, axis=0)


def _contrast(fits: Gaussian, others: np.ndarray) -> np.ndarray:
    """How far each voxel's S0 and MD are from another voxel's, in standard errors.

    Between tissues they differ far more clearly than the tensors' shapes do.
    """
    s0, size = fits.mean[:2].take(others, axis=1, mode="clip") - fits.mean[:2]
    own = fits.precision[[ENTRY[0, 0], ENTRY[1, 0], ENTRY[1, 1]]]
    of_s0, shared, of_size = (own + own.take(others, axis=1, mode="clip")) / 2
    return np.sqrt(np.abs(of_s0 * s0**2 + 2 * shared * s0 * size + of_size * size**2))


def build_problem(field: Field, errors: np.ndarray) -> Problem:
    """`errors` are from `local_errors`.

    The steps are Pock and Chambolle's diagonal ones (ICCV 2011) for variables scaled by those
    errors, so that noisy and clean regions converge together.
    """
    count, reach = len(field), (1 / field.lattice.spacing).astype(np.float32)
    steps = np.eye(3, dtype=int)
    neighbours = field.lattice.neighbours(np.vstack([steps, -steps])).reshape(count, 2, 3)
    neighbours[neighbours == np.arange(count)[:, None, None]] = count
    ahead, behind = neighbours.transpose(1, 2, 0)

    # NaN marks whatever reaches outside, and spreads to every term that depends on it.
    in_voxel = errors**2
    on_face = [(in_voxel + _at(in_voxel, ahead[axis])) / 2 for axis in range(3)]
    weights, dual_steps = np.empty((2, count, 9, 2), np.float32)

    def set_term(term: int, variance: np.ndarray, weight: float, step: float) -> None:
        weights[:, term] = np.nan_to_num(np.array(FIRST_ORDER, "f4") * weight / np.sqrt(variance))
        dual_steps[:, term] = np.nan_to_num(step / variance)

    second_step = SECOND_ORDER_STRIDE / SLOPE_STRIDE
    for axis, face in enumerate(on_face):
        set_term(axis, face, 1, 1 / (2 * reach[axis] * TENSOR_STRIDE + SLOPE_STRIDE))
        weights[:, axis] /= 1 + _contrast(field.fits, ahead[axis])[:, None] / EDGE_CONTRAST
        at_centre = (face + _at(face, behind[axis])) / 2
        set_term(3 + axis, at_centre, SECOND_ORDER, second_step / (2 * reach[axis]))
    for term, (a, b) in enumerate(PLANES, start=6):
        on_edge = (on_face[a] + _at(on_face[a], ahead[b])) / 2
        set_term(term, on_edge, SECOND_ORDER, second_step / (np.sqrt(2) * (reach[a] + reach[b])))

    primal_steps = np.empty((count, 4, 2), np.float32)
    primal_steps[:, 0] = TENSOR_STRIDE * in_voxel / (2 * reach.sum())
    for axis, face in enumerate(on_face):
        second_order = 2 * reach[axis] + np.sqrt(2) * (reach.sum() - reach[axis])
        stride = SLOPE_STRIDE / (1 + SECOND_ORDER_STRIDE * second_order)
        primal_steps[:, 1 + axis] = np.nan_to_num(stride * face)
    return Problem(neighbours, reach, weights, dual_steps, primal_steps)
