"""What the user chooses about a fit, whatever its model. Imports no NumPy."""

from dataclasses import dataclass, field
from functools import cached_property

from dtifit_psd.errors import SettingError
from dtifit_psd.solver.settings import STEP_RULES, SolverSettings, require_between, require_choice

DENOISERS = ("local", "tgv")
NOISE_FLOORS = ("auto", "correct", "ignore")
PHASE_AXES = ("i", "j", "k")
METHODS = ("ols", "wls", "iwls", "robust", "nlls")
S0_RULES = ("fit", "measured")
SOLVERS = (*STEP_RULES, "none")


@dataclass(frozen=True)
class EstimatorSettings:
    method: str = "iwls"
    s0: str = "fit"
    solver: str = SolverSettings.solver
    gamma: float = SolverSettings.gamma
    sigma: float | None = None
    tol: float = SolverSettings.tol
    max_iter: int = SolverSettings.max_iter
    min_eigenvalue: float = 1e-9
    denoise: str | None = field(default=None, kw_only=True)
    denoise_strength: float | None = field(default=None, kw_only=True)  # None: from the data
    noise_floor: str = field(default="auto", kw_only=True)
    align: bool = field(default=False, kw_only=True)
    phase_axis: str | None = field(default=None, kw_only=True)  # None: the scan's own

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("s0", self.s0, S0_RULES)
        require_choice("solver", self.solver, SOLVERS)
        if not 0 <= self.min_eigenvalue <= 1e-2:
            raise SettingError(
                f"min_eigenvalue is {self.min_eigenvalue}. It must be from 0 to 0.01 mm²/s; "
                "free water is 0.003."
            )
        self.solver_settings.sigma_for(3)
        if self.phase_axis is not None:
            require_choice("phase_axis", self.phase_axis, PHASE_AXES)
        if self.denoise is not None:
            require_choice("denoise", self.denoise, DENOISERS)
        require_choice("noise_floor", self.noise_floor, NOISE_FLOORS)
        require_between("denoise_strength", self.denoise_strength, 1e-6, 1000)
        if self.denoise_strength is not None and self.denoise is None:
            raise SettingError("--denoise-strength needs --denoise local or --denoise tgv.")

    @property
    def constrained(self) -> bool:
        return self.solver != "none"

    @cached_property
    def solver_settings(self) -> SolverSettings:
        rule = self.solver if self.constrained else SolverSettings.solver
        return SolverSettings(rule, self.gamma, self.sigma, self.tol, self.max_iter)
