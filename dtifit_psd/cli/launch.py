"""The installed command. Inflating the scan takes longest, so that starts before click loads."""

import gc
import os
import sys
from contextlib import ExitStack, closing
from pathlib import Path


def tune_interpreter() -> None:
    # Collecting garbage among the imports, and again at exit, is a tenth of a short run.
    gc.set_threshold(100_000)
    # The threads that inflate and compress need the GIL often, but only for a moment.
    sys.setswitchinterval(1e-4)


def _scan_to_inflate(words: list[str]) -> Path | None:
    """That of the usual `fit DWI.gz ...`, if there is a core to spare. Others start later."""
    if len(words) < 2 or words[0] != "fit" or not words[1].endswith(".gz"):
        return None
    from dtifit_psd.resources import granted_cores

    return Path(words[1]) if os.path.isfile(words[1]) and granted_cores() > 1 else None


def run() -> None:
    """The entry point of the process."""
    tune_interpreter()
    head_start = None
    with ExitStack() as stack:
        if scan := _scan_to_inflate(sys.argv[1:]):
            from dtifit_psd.io.head_start import HeadStart

            head_start = stack.enter_context(closing(HeadStart(scan)))
        from dtifit_psd.cli import main

        main.run(head_start)
