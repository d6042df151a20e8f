"""What the user chooses about a fit, checked once. Imports no NumPy, so `--help` can read it."""

from dataclasses import dataclass
from functools import cached_property

from dtifit_psd.errors import SettingError
from dtifit_psd.solver.settings import STEP_RULES, SolverSettings, require_between, require_choice

MODELS = ("dti", "dki")
KURTOSIS_BOUNDS = ("decay", "monotone")
DENOISERS = ("local", "tgv")
METHODS = ("ols", "wls", "iwls", "robust", "nlls")
S0_RULES = ("fit", "measured")
SOLVERS = (*STEP_RULES, "none")
TENSOR_FORMATS = ("fsl", "mrtrix", "nifti", "dtitk", "nrrd")

FSL_MAPS = ("FA", "MD", "MO", "S0", "L1", "L2", "L3", "V1", "V2", "V3")
DEFAULT_MAPS = ("tensor", *FSL_MAPS, "AD", "RD", "iterations", "status")
EXTRA_MAPS = (
    "colorFA",
    "sse",
    "gap",
    "CL",
    "CP",
    "CS",
    "predicted",
    "mask",
    "outliers",
    "implausible",
)
UNCERTAINTY_MAPS = ("noise", "SNR", "FA_sd", "MD_sd", "AD_sd", "RD_sd", "V1_cone")
KURTOSIS_MAPS = ("kurtosis", "MK", "AK", "RK")  # written by default with the model "dki"
EXTRA_KURTOSIS_MAPS = ("MKT", "KFA")


@dataclass(frozen=True)
class FitSettings:
    """The model, estimator and constraint. `fsl_rules` and `kurtosis` serve `dtifit-psd fsl`."""

    method: str = "iwls"
    s0: str = "fit"
    solver: str = SolverSettings.solver
    gamma: float = SolverSettings.gamma
    sigma: float | None = None
    tol: float = SolverSettings.tol
    max_iter: int = SolverSettings.max_iter
    min_eigenvalue: float = 1e-9
    fsl_rules: bool = False
    kurtosis: bool = False  # FSL's one isotropic term; the kurtosis tensor is model "dki"
    model: str = "dti"
    kurtosis_bound: str = "decay"
    denoise: str | None = None
    denoise_strength: float | None = None  # None: chosen from the data
    directional_kurtosis: bool = False  # FSL's --kurtdir, a second fit after that of `kurtosis`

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
        self._check_model()
        self._check_denoising()

    def _check_model(self) -> None:
        require_choice("model", self.model, MODELS)
        require_choice("kurtosis_bound", self.kurtosis_bound, KURTOSIS_BOUNDS)
        if self.model == "dti" and self.kurtosis_bound != FitSettings.kurtosis_bound:
            raise SettingError(
                "--kurtosis-bound applies only to --model dki. Add that, or drop it."
            )
        if self.model == "dki" and self.method == "nlls":
            raise SettingError("--model dki cannot be fitted by nlls. Use --method iwls or robust.")
        if self.model == "dki" and self.solver == "short-step":
            raise SettingError("--model dki has no short-step rule. Drop --solver short-step.")
        if self.model == "dki" and (self.fsl_rules or self.kurtosis):
            raise SettingError("--model dki cannot follow FSL's rules. Use `dtifit-psd fit`.")
        if self.model == "dki" and self.denoise:
            raise SettingError(
                "--model dki cannot be combined with --denoise. Denoise the scan beforehand, "
                "as with MRtrix3's dwidenoise, and drop the option."
            )

    def _check_denoising(self) -> None:
        if self.denoise is not None:
            require_choice("denoise", self.denoise, DENOISERS)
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
