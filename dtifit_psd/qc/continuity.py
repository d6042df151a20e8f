"""Two measures of how well fibres continue under each flip, swap or rotation of the gradient axes.

Both take fibres on a grid, and `turns` (candidates, 3, 3), each of which takes a direction as it
was fitted to the voxel axes as that candidate would have it. Both give votes (candidates, blocks),
summed over blocks of voxels that are wide enough to count as independent.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.interpolation import trilinear
from dtifit_psd.imaging.subsampling import scattered

# All are chosen.
MOST_SEEDS = 12_000
SATURATED_FA = 0.6  # beyond it a fibre has no greater say

STEP = 1.8  # of the longest voxel edge, so that a seed cannot vote for itself
LEAST_FA_AHEAD, STEPS_A_BLOCK = 0.2, 3

LEAST_FA_BESIDE, VOXELS_A_BLOCK = 0.15, 4
EQUALLY_FAR = 1.3  # the greatest ratio of two distances that are compared
FAINT_AGREEMENT = 0.05  # it keeps neighbours that both disagree from having a say


class Fibres:
    """FA (voxels,) and principal directions (3, voxels) in the voxels numbered `index`."""

    def __init__(self, grid: Grid, index: np.ndarray, fa: np.ndarray, v1: np.ndarray) -> None:
        order = np.argsort(index)
        self.grid, self.index, self.fa, self.v1 = grid, index[order], fa[order], v1[:, order]
        self.position = np.array(np.unravel_index(self.index, grid.shape, order="F"))
        self.strides = np.cumprod([1, *grid.shape[:2]])
        self.reach = (STEP * grid.voxel_size.max() / grid.voxel_size)[:, None]  # a step, in voxels
        self._field = np.zeros((grid.size, 3), np.float32)
        self._field[self.index] = (self.v1 * np.sqrt(np.minimum(self.fa, SATURATED_FA))).T

    def at(self, numbers: np.ndarray) -> np.ndarray:
        """Directions (voxels, 3), longer where FA is higher, and zero outside the tissue."""
        return self._field.take(numbers, axis=0, mode="clip")

    def blocks(self, seeds: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The number of each seed's block, where blocks are `widths` voxels wide."""
        cells = (self.position[:, seeds] // widths[:, None]).astype(int)
        return np.unique(self.strides @ cells, return_inverse=True)[1]

    @cached_property
    def scatter(self) -> np.ndarray:
        """The mean of vvᵀ over the anisotropic voxels. Its trace is 1, or 0 without any."""
        along = self.v1[:, self.fa > LEAST_FA_BESIDE].astype(float)
        return along @ along.T / max(along.shape[1], 1)

    @cached_property
    def seeds_ahead(self) -> tuple[np.ndarray, np.ndarray]:
        """The seeds of `votes_ahead`, and their blocks."""
        # Near the edge, a candidate would lose merely by pointing out of the image.
        far_edge = np.array(self.grid.shape)[:, None] - 1.01 - self.reach
        clear = ((self.position > self.reach) & (self.position < far_edge)).all(axis=0)
        seeds = np.flatnonzero(clear & (self.fa > LEAST_FA_AHEAD))
        seeds = seeds[:: 1 + len(seeds) // MOST_SEEDS]
        return seeds, self.blocks(seeds, STEPS_A_BLOCK * self.reach[:, 0])

    @cached_property
    def favoured(self) -> tuple[np.ndarray, np.ndarray]:
        """The seeds of `votes_beside`, and their `_favoured_directions`."""
        seeds = np.flatnonzero(self.fa > LEAST_FA_BESIDE)
        seeds = seeds[scattered(np.arange(len(seeds))) * len(seeds) < 2 * MOST_SEEDS]
        return seeds, _favoured_directions(self, seeds)


@dataclass(frozen=True)
class Votes:
    by_block: np.ndarray  # (candidates, blocks)
    seeds: int
    possible: float = 0.0  # the total if every seed's neighbours pointed exactly along its fibre

    @property
    def totals(self) -> np.ndarray:
        return self.by_block.sum(axis=1)

    def leads(self, candidate: int) -> np.ndarray:
        """How far `candidate` is ahead of each other one, in standard errors."""
        lead = self.by_block[candidate] - self.by_block
        # Candidates that a slice cannot tell apart differ only by rounding.
        least = 1e-4 * np.abs(self.by_block).mean() + 1e-30
        return (
            lead.mean(axis=1) * np.sqrt(lead.shape[1]) / np.maximum(lead.std(axis=1, ddof=1), least)
        )


def _agreement_at(fibres: Fibres, at: np.ndarray, along: np.ndarray) -> np.ndarray:
    """(fibre · along)², interpolated at the voxel coordinates `at`, which are (3, seeds)."""
    return trilinear(
        lambda n: np.einsum("si,si->s", fibres.at(n), along) ** 2, fibres.grid.shape, at
    )


def votes_ahead(fibres: Fibres, turns: np.ndarray) -> Votes:
    """By agreement with the fibres a step ahead and behind. It needs room on every side."""
    reach, (seeds, blocks) = fibres.reach, fibres.seeds_ahead
    position, along = fibres.position[:, seeds].astype("f4"), fibres.at(fibres.index[seeds])
    directions = fibres.v1[:, seeds]
    votes = []
    for turn in turns:
        step = (reach * (turn @ directions)).astype(np.float32)
        score = sum(_agreement_at(fibres, position + way * step, along) for way in (1, -1))
        votes.append(np.bincount(blocks, score))
    return Votes(np.array(votes), len(seeds))


def _neighbour_pairs(voxel_size: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Offsets, in voxels, to two neighbours that lie equally far off in one plane."""
    for axes in map(list, combinations(range(3), 2)):
        counts = np.rint(voxel_size[axes].max() / voxel_size[axes]).astype(int)
        across, up = np.eye(3, dtype=int)[axes] * counts[:, None]
        for way in (1, -1):
            yield way * up + across, way * up - across
            yield way * across + up, way * across - up
        lengths = counts * voxel_size[axes]
        if lengths.max() <= EQUALLY_FAR * lengths.min():
            yield from product((across, -across), (up, -up))


def _favoured_directions(fibres: Fibres, seeds: np.ndarray) -> np.ndarray:
    """For each seed a quadratic form (3, 3, seeds), large towards neighbours that are like it."""
    grid, numbers = fibres.grid, fibres.index[seeds]
    own, forms = fibres.at(numbers), np.zeros((3, 3, len(seeds)))
    for offsets in map(np.array, _neighbour_pairs(grid.voxel_size)):
        places = fibres.position[:, seeds] + offsets[..., None]
        in_image = ((places >= 0) & (places < np.array(grid.shape)[:, None])).all(axis=(0, 1))
        neighbours = fibres.at(numbers + (offsets @ fibres.strides)[:, None])
        first, second = np.einsum("nsi,si->ns", neighbours, own) ** 2 * in_image
        both = first + second + FAINT_AGREEMENT
        preference, weight = (first - second) / both, (first + second) / both
        # Blur along one axis favours it in every voxel, whichever way the fibres run.
        preference -= weight * preference.sum() / max(weight.sum(), 1e-30)
        ways = offsets * grid.voxel_size
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        forms += (np.outer(ways[0], ways[0]) - np.outer(ways[1], ways[1]))[..., None] * preference
    return forms


def votes_beside(fibres: Fibres, turns: np.ndarray) -> Votes:
    """By which of two adjacent voxels is the more alike: that nearer the fibre's line should be.

    A pair of neighbours needs nothing outside its own plane, so single slices have their say, and
    no candidate loses by pointing out of the image. The reach is short, which suits coarse voxels.
    """
    (seeds, forms), sizes = fibres.favoured, fibres.grid.voxel_size
    blocks = fibres.blocks(seeds, np.maximum(np.rint(VOXELS_A_BLOCK * np.median(sizes) / sizes), 2))
    turned = turns @ fibres.v1[:, seeds]
    scores = np.einsum("cis,ijs,cjs->cs", turned, forms, turned)
    votes = np.array([np.bincount(blocks, score) for score in scores])
    return Votes(votes, len(seeds), float(np.linalg.norm(forms, axis=(0, 1)).sum()))
