"""Run every test that compares the kernel with a twin, on another build of the kernel.

    python tests/builds/run_twins.py LIBRARY
    python tests/builds/run_twins.py EMULATOR... DRIVER LIBRARY

Those are the tests whose names begin with `test_twin`. It fails if they leave a routine uncalled.
"""

import ctypes
import re
import sys
from pathlib import Path

import pytest
from emulated import EmulatedLibrary

from dtifit_psd.kernel import library

TESTS = Path(__file__).resolve().parents[1]
SOURCES = Path(library.__file__).parent / "c"


class Watched:
    """A library that notes which of its routines are asked for."""

    def __init__(self, built):
        self.built, self.called = built, set()

    def __getattr__(self, name):
        self.called.add(name)
        return getattr(self.built, name)


def names_in(folder, files, pattern):
    """Each match of the pattern, with its file."""
    paths = sorted(folder.rglob(files))
    return [(path, name) for path in paths for name in re.findall(pattern, path.read_text(), re.M)]


def main(*command):
    kernel = Watched(EmulatedLibrary(command) if len(command) > 1 else ctypes.CDLL(command[0]))
    library._library = lambda: kernel
    tests = [f"{path}::{name}" for path, name in names_in(TESTS, "*.py", r"^def (test_twin\w*)")]
    if status := pytest.main([*tests, "-qsx", "-pno:cacheprovider"]):
        return status
    routines = {name for _, name in names_in(SOURCES, "*.h", r"EXPORTED\((\w+)\)")}
    builds = {f"{name}_{kind}" for name in routines for kind in library.instruction_sets()}
    if uncalled := sorted(builds - kernel.called):
        return f"No test_twin test calls {', '.join(uncalled)}"
    print("Called", *sorted(builds))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
