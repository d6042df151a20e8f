"""The solver's settings, checked against Algorithm 4.1's ranges. Imports no NumPy."""

from collections.abc import Collection
from dataclasses import dataclass
from math import inf, sqrt
from numbers import Integral

from dtifit_psd.errors import SettingError

STEP_RULES = ("predictor-corrector", "short-step")
STARTS = ("central", "identity", "shifted")
NEIGHBOURHOODS = ("F", "2")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise SettingError(f"{name} is {value!r}. Choose from {', '.join(choices)}.")


def require_between(name: str, value: float | None, low: float, high: float) -> None:
    """Raise SettingError unless `value` is None or lies strictly between the two."""
    if value is not None and not low < value < high:
        raise SettingError(f"{name} is {value}. It must be above {low:g} and below {high:g}.")


def require_count(name: str, value: int) -> None:
    if not isinstance(value, int | Integral):  # int first, as the abstract test is slow
        raise SettingError(f"{name} is {value!r}. It must be a whole number.")
    if value < 1:
        raise SettingError(f"{name} is {value}. It must be at least 1.")


@dataclass(frozen=True)
class SolverSettings:
    """See `dtifit_psd.solve` for the meaning of each field."""

    solver: str = "predictor-corrector"
    gamma: float = 0.9
    sigma: float | None = None
    tol: float = 1e-12
    max_iter: int = 20000
    mu_target: float | None = None
    decrease: float | None = None
    start: str = "central"
    neighbourhood: str = "F"
    shortcuts: bool = True
    history: bool = False

    def __post_init__(self) -> None:
        require_choice("solver", self.solver, STEP_RULES)
        require_choice("start", self.start, STARTS)
        require_choice("neighbourhood", self.neighbourhood, NEIGHBOURHOODS)
        for name in ("gamma", "sigma", "tol", "decrease"):
            require_between(name, getattr(self, name), 0, 1)
        require_between("mu_target", self.mu_target, 0, inf)
        require_between("max_iter", self.max_iter, 0, 2**31)
        require_count("max_iter", self.max_iter)

    def sigma_for(self, order: int) -> float:
        """The centring parameter of `short-step` for m × m matrices."""
        if self.sigma is None:
            return 1 - self.gamma / sqrt(order)
        if self.sigma > (limit := order / (order + self.gamma)):
            raise SettingError(
                f"sigma is {self.sigma}, but Algorithm 4.1 allows at most m/(m + gamma) = "
                f"{limit:.4f}. Lower sigma or gamma."
            )
        return self.sigma

    @property
    def relative_stop(self) -> bool:
        return self.mu_target is None and self.decrease is None
