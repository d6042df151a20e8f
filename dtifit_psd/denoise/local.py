"""`--denoise local`: a prior for each voxel from its 26 neighbours. Twin: kernel/c/denoise/local.h.

The neighbours give a mean μ and a covariance Σ. With the voxel's own fit f and precision P, the
estimate minimises (x − f)ᵀP(x − f) + (x − μ)ᵀΣ⁻¹(x − μ). At an edge Σ is wide across the edge, so
the edge stays. Each round builds the priors from the estimates of the round before.

The strength divides P: it is how many times its measured variance the noise is taken to have.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dtifit_psd.denoise.blocks import Threads
from dtifit_psd.denoise.field import TENSOR_BLOCKS, Field, Gaussian, as_matrices, as_triangles
from dtifit_psd.kernel import denoising, library

ROUNDS = 4
BLOCK_VOXELS = 1024  # chosen, so that threads share even a trial's sample evenly
OFFSETS = np.array([step[::-1] for step in product((-1, 0, 1), repeat=3) if any(step)])
WIDTH = 0.8  # of the Gaussian that weighs neighbours by distance, in the smallest voxel size
FIRST_COVARIANCE = 0.3  # of the fit's own
SHARPENING_FADE = 0.3  # with strength; noise that neighbours share is sharpened with the anatomy


class Rules(NamedTuple):
    """How a prior is made, in the order of `prior_rules` in the kernel.

    The numbers were fitted to simulations on four brains and to the halves of ten real shells.
    """

    own_weight: float = 0.45  # a nearest neighbour has 1
    # A neighbour's weight is halved by a difference of this χ², in all or in the deviatoric part.
    edge: float = 70.0
    deviatoric_edge: float = 7.0
    # A mean blurs. The blur of a second mean shows by how much, and this share of it is undone.
    sharpening: float = 0.9
    deviatoric_sharpening: float = 1.0
    spread_share: float = 0.25  # of the neighbours' covariance; the rest their mean accounts for
    # So few neighbours give a poor covariance, so its diagonal gains these shares.
    widening: float = 0.3
    deviatoric_widening: float = 0.4
    # A tract's anisotropy varies between voxels by this relative variance, more than its direction.
    anisotropy_variance: float = 0.08
    kept_covariance: float = 0.73  # of the last estimate's


class _Round(NamedTuple):
    """The arrays of one round, in the order of `neighbourhood` in the kernel."""

    neighbours: np.ndarray  # (voxels, 26); a voxel stands in for one that is outside
    closeness: np.ndarray  # (26,)
    block_size: np.ndarray  # (parameters,): of the block that each is in; a shape's is above 1
    fit: np.ndarray  # (parameters, voxels)
    fit_precision: np.ndarray  # (pairs, voxels)
    estimate: np.ndarray
    centres: np.ndarray  # the neighbours' weighted means
    next_estimate: np.ndarray
    precision: np.ndarray  # of the estimate; updated in place


def _weigh_neighbours(
    arrays: _Round, rules: Rules, strength: float, block: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Weights (voxels, 26), which sum to 1 with its own, and differences (voxels, 26, any)."""
    near, own = arrays.neighbours[block], np.arange(block.start, block.stop)[:, None]
    apart = arrays.estimate.T[near] - arrays.estimate.T[own]
    metric = as_matrices(arrays.fit_precision[:, block]) / strength
    is_shape = arrays.block_size > 1
    metric *= 1 + np.outer(is_shape, is_shape) * rules.edge / rules.deviatoric_edge
    unlikeness = np.maximum(np.vecdot(apart @ metric, apart), 0) / rules.edge
    weights = arrays.closeness * (near != own) / (1 + unlikeness)
    return weights / (rules.own_weight + weights.sum(axis=1, keepdims=True)), apart


def _find_centres(arrays: _Round, rules: Rules, strength: float, block: slice) -> None:
    weights, apart = _weigh_neighbours(arrays, rules, strength, block)
    arrays.centres[:, block] = arrays.estimate[:, block] + np.einsum("vk,vki->iv", weights, apart)


def _prior(
    arrays: _Round, rules: Rules, strength: float, block: slice
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (voxels, parameters) and its covariance."""
    weights, apart = _weigh_neighbours(arrays, rules, strength, block)
    centre = arrays.centres.T[block]
    other_centres = arrays.centres.T[arrays.neighbours[block]]
    blur = np.einsum("vk,vki->vi", weights, other_centres - centre[:, None])
    is_shape = arrays.block_size > 1
    mean = centre - blur * np.where(is_shape, rules.deviatoric_sharpening, rules.sharpening)

    shift = centre - arrays.estimate.T[block]
    spread = (apart * weights[..., None]).mT @ apart - shift[:, :, None] * shift[:, None, :]
    covariance = rules.spread_share * spread
    variances = np.einsum("vii->vi", covariance)
    start = 0
    while start < len(is_shape):
        own = variances[:, start : start + arrays.block_size[start]]
        widening = rules.deviatoric_widening if is_shape[start] else rules.widening
        own += widening * own.mean(axis=1, keepdims=True)
        start += own.shape[1]
    shape = mean * is_shape
    covariance += rules.anisotropy_variance * shape[:, :, None] * shape[:, None, :]
    covariance += rules.kept_covariance * np.linalg.inv(as_matrices(arrays.precision[:, block]))
    return mean, covariance


def _update(arrays: _Round, rules: Rules, strength: float, block: slice) -> None:
    mean, covariance = _prior(arrays, rules, strength, block)
    fit_precision = as_matrices(arrays.fit_precision[:, block]) / strength
    precision = fit_precision + np.linalg.inv(covariance)
    score = fit_precision @ (arrays.fit.T[block] - mean)[..., None]
    arrays.next_estimate[:, block] = (mean + np.linalg.solve(precision, score)[..., 0]).T
    arrays.precision[:, block] = as_triangles(precision)


class NeighbourPrior:
    """The denoiser for one field."""

    most_steps = ROUNDS
    noise_share = 0.9  # see `strength.Risk`
    rules = Rules()
    blocks: tuple[int, ...] = TENSOR_BLOCKS

    def __init__(self, field: Field, threads: Threads) -> None:
        self.field, self.threads = field, threads
        self.neighbours = field.lattice.neighbours(OFFSETS)
        squared_distance = np.square(OFFSETS * field.lattice.spacing).sum(axis=1)
        self.closeness = np.exp((1 - squared_distance) / (2 * WIDTH**2))

    def trial(self, fit: np.ndarray, strength: float) -> np.ndarray:
        """The unconstrained estimate (7, voxels), had the voxels' fits been `fit`."""
        fits = Gaussian(np.ascontiguousarray(fit), self.field.fits.precision)
        return self._rounds(fits, strength, lambda count: None).mean

    def run(
        self, strength: float, tick: Callable[[int], object]
    ) -> tuple[Gaussian, dict[str, Any]]:
        """The posterior that the constraint then projects, and what there is to record."""
        return self._rounds(self.field.fits, strength, tick), {}

    def _renew(self, fits: Gaussian, estimate: np.ndarray, strength: float) -> None:
        """Between rounds. The fits of a tensor stay as they are."""

    def _rounds(self, fits: Gaussian, strength: float, tick: Callable[[int], object]) -> Gaussian:
        faded = self.rules.deviatoric_sharpening / (1 + SHARPENING_FADE * strength**2)
        rules = self.rules._replace(deviatoric_sharpening=faded)
        arrays = _Round(
            self.neighbours,
            self.closeness,
            np.repeat(self.blocks, self.blocks).astype(np.int32),
            *fits,
            estimate=fits.mean.copy(),
            centres=np.empty_like(fits.mean),
            next_estimate=np.empty_like(fits.mean),
            precision=fits.precision / float(FIRST_COVARIANCE * strength),
        )
        for turn in range(self.most_steps):
            if turn:
                self._renew(fits, arrays.estimate, strength)
            if library.active() and len(fits.mean) in denoising.PRECISION_TYPES:
                sweeps = denoising.prior_sweeps(arrays, rules, strength)
            else:
                sweeps = [
                    partial(twin, arrays, rules, strength) for twin in (_find_centres, _update)
                ]
            for sweep in sweeps:
                self.threads.each_block(sweep, len(self.field), BLOCK_VOXELS)
            arrays = arrays._replace(estimate=arrays.next_estimate, next_estimate=arrays.estimate)
            tick(1)
        return Gaussian(arrays.estimate, arrays.precision)
