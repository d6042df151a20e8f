"""What the user says about the gradient table. Imports no NumPy, so `--help` can read it."""

from dataclasses import dataclass

from dtifit_psd.errors import SettingError
from dtifit_psd.solver.settings import require_between, require_choice

B_UNITS = {"s/mm2": 1.0, "ms/um2": 1e3, "s/m2": 1e-6}  # each in s/mm²
BVEC_NORMS = ("ignore", "scale-b")
AXES = ("x", "y", "z")


@dataclass(frozen=True)
class TableOptions:
    """Which volumes to use, and how to settle what a gradient table leaves ambiguous."""

    bmax: float | None = None
    shells: tuple[float, ...] = ()
    exclude: tuple[int, ...] = ()
    b_units: str | None = None
    bvec_norm: str | None = None
    flip: tuple[str, ...] = ()
    b0_threshold: float | None = None

    def __post_init__(self) -> None:
        if self.b0_threshold is not None and not 0 <= self.b0_threshold < float("inf"):
            raise SettingError(f"b0_threshold is {self.b0_threshold}. Give b in s/mm², from 0 up.")
        require_between("bmax", self.bmax, 0, float("inf"))
        for shell in self.shells:
            if not 0 <= shell < float("inf"):
                raise SettingError(f"shells holds {shell}. Give b-values in s/mm², from 0 up.")
        if self.b_units is not None:
            require_choice("b_units", self.b_units, B_UNITS)
        if self.bvec_norm is not None:
            require_choice("bvec_norm", self.bvec_norm, BVEC_NORMS)
        for axis in self.flip:
            require_choice("flip", axis, AXES)
