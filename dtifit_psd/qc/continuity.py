"""Score each flip and swap of the gradient axes by how well fibres then continue.

A voxel is more like its neighbours along its fibre than across it. So neighbours are compared in
pairs that lie equally far off, such as those on the two diagonals of a plane, and a candidate gains
where the one that it puts nearer the fibre is the more alike. A pair needs nothing outside its own
plane, so single slices count, and no candidate loses by pointing out of the image.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from dtifit_psd.io.grid import Grid
from dtifit_psd.qc.tissue import scattered

MOST_SEEDS = 30_000
LEAST_SEED_FA, SATURATED_FA = 0.15, 0.6
STEPS = (1, 2)  # in the longer edge of a plane's voxels
EQUALLY_FAR = 1.3  # the greatest ratio of two distances that are compared
BLOCK = 4  # voxels; votes from blocks this wide count as independent


def _neighbour_pairs(voxel_size: np.ndarray) -> Iterator[np.ndarray]:
    """Pairs (2, 3) of offsets in voxels."""
    for first, second in combinations(range(3), 2):
        edges = voxel_size[[first, second]]
        for step in STEPS:
            counts = np.rint(step * edges.max() / edges).astype(int)
            one, other = np.eye(3, dtype=int)[[first, second]] * counts[:, None]
            yield np.array([one + other, one - other])
            yield np.array([one + other, other - one])
            lengths = counts * edges
            if lengths.max() <= EQUALLY_FAR * lengths.min():
                yield np.array([one, other])
