"""Diffusion tensor fitting, exactly constrained to positive tensors.

`fit` fits tensors to arrays, `project` and `solve` are the solver for matrices of any size, and
`PositiveTensorModel` stands in for DIPY's `TensorModel`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dtifit_psd import former_names
from dtifit_psd.errors import DtifitError, InputError, InputWarning
from dtifit_psd.version import __version__

if TYPE_CHECKING:
    from dtifit_psd.api import fit
    from dtifit_psd.dipy_model import PositiveTensorModel
    from dtifit_psd.fitting.status import Status
    from dtifit_psd.result import FitResult
    from dtifit_psd.solver.projection import project, solve
    from dtifit_psd.solver.solution import Outcome, Solution
    from dtifit_psd.solver.symmetric import pack, unpack
    from dtifit_psd.solver.theory import centrality, closed_form, iteration_bound

former_names.install()

# Loaded on first use, so that `dtifit-psd --help` does not wait for NumPy.
_HOMES = {
    "api": ("FitResult", "fit"),
    "dipy_model": ("PositiveTensorModel",),
    "fitting.status": ("Status",),
    "solver.projection": ("project", "solve"),
    "solver.solution": ("Outcome", "Solution"),
    "solver.symmetric": ("pack", "unpack"),
    "solver.theory": ("centrality", "closed_form", "iteration_bound"),
}
__all__ = [
    "DtifitError",
    "FitResult",
    "InputError",
    "InputWarning",
    "Outcome",
    "PositiveTensorModel",
    "Solution",
    "Status",
    "__version__",
    "centrality",
    "closed_form",
    "fit",
    "iteration_bound",
    "pack",
    "project",
    "solve",
    "unpack",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"dtifit_psd.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'dtifit_psd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
