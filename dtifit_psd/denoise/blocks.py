"""Work through a field a block at a time, on threads. The blocks do not depend on how many."""

from collections.abc import Callable

import numpy as np

from dtifit_psd.threads import map_on_threads

BLOCK_VOXELS = 4096


class Threads:
    """Threads share the field, and both the kernel and NumPy release the interpreter's lock."""

    def __init__(self, jobs: int) -> None:
        self.jobs = jobs

    def close(self) -> None:
        """Does nothing, as no thread outlives `each_block`. Kept for released callers."""

    def each_block(
        self, work: Callable[[slice], object], voxels: int, size: int = BLOCK_VOXELS
    ) -> None:
        """Call `work` on every block. None may read what another block's call writes."""
        blocks = [slice(first, min(first + size, voxels)) for first in range(0, voxels, size)]
        with np.errstate(all="ignore"):
            map_on_threads(work, blocks, self.jobs)
