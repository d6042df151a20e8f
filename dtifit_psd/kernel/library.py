"""Find the compiled library and choose its instruction set. Imports no NumPy."""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from dtifit_psd.errors import SettingError
from dtifit_psd.notes import Notes, Remedy

CHOICE_VARIABLE = "DTIFIT_PSD_KERNEL"
TWIN = "numpy"
LANES = {"avx512": 8, "avx2": 4, "baseline": 2}


def library_path() -> Path | None:
    candidates = (Path(__file__).parent / "c" / f"libkernel{end}" for end in EXTENSION_SUFFIXES)
    return next((path for path in candidates if path.exists()), None)


@cache
def _library() -> ctypes.CDLL | None:
    path = library_path()
    try:
        return ctypes.CDLL(str(path)) if path else None
    except OSError:
        return None


@cache
def instruction_sets() -> tuple[str, ...]:
    """Those that this build and this processor can run, widest first."""
    library = _library()
    widest = library.widest_lanes() if library else 0
    return tuple(name for name, lanes in LANES.items() if lanes <= widest)


def active() -> str | None:
    """The instruction set in use, or None for the NumPy twins."""
    choices = (*instruction_sets(), TWIN)
    choice = os.environ.get(CHOICE_VARIABLE) or choices[0]
    if choice not in choices:
        raise SettingError(
            f"{CHOICE_VARIABLE}={choice} cannot run here. "
            f"Unset it, or choose from {', '.join(choices)}."
        )
    return None if choice == TWIN else choice


def describe() -> str:
    """The kernel in use, for the record and --version: "C, avx2", for example."""
    if name := active():
        return f"C, {name}"
    return "NumPy" if instruction_sets() else "NumPy, as the C kernel is not built"


def warn_if_missing(notes: Notes) -> None:
    if not active() and not instruction_sets():
        cost = "the fit runs in NumPy, with the same results but more slowly"
        remedy = Remedy("reinstall where GCC or Clang is available")
        notes.about_run("no-kernel", "", f"the C kernel is not built, so {cost}", remedy)


def routine(name: str) -> Callable[..., Any]:
    """The active instruction set's build of a routine. ctypes releases the GIL around it."""
    return getattr(_library(), f"{name}_{active()}")
