"""Work through a field a block at a time, on threads. The blocks do not depend on how many."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

BLOCK_VOXELS = 4096


class Threads:
    """Threads share the field, and both the kernel and NumPy release the interpreter's lock."""

    def __init__(self, jobs: int) -> None:
        self.jobs = jobs
        self.helpers = ThreadPoolExecutor(max(jobs - 1, 1))

    def close(self) -> None:
        self.helpers.shutdown(cancel_futures=True)

    def each_block(
        self, work: Callable[[slice], object], voxels: int, size: int = BLOCK_VOXELS
    ) -> None:
        """Call `work` on every block. None may read what another block's call writes."""
        blocks = [slice(first, min(first + size, voxels)) for first in range(0, voxels, size)]
        waiting = iter(blocks)

        @np.errstate(all="ignore")  # each thread has its own state
        def take_turns() -> None:
            try:
                for block in waiting:
                    work(block)
            finally:  # after an error or Ctrl-C, the other threads find nothing left
                blocks.clear()

        helping = [self.helpers.submit(take_turns) for _ in range(min(self.jobs, len(blocks)) - 1)]
        take_turns()
        for helper in helping:
            helper.result()
