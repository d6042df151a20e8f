"""All that the user chooses about a fit, checked once. Imports no NumPy."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from dtifit_psd.errors import SettingError
from dtifit_psd.fitting.declarations import ModelSpec
from dtifit_psd.fitting.settings import EstimatorSettings
from dtifit_psd.models import DEFAULT_MODEL, MODELS, REGISTRY, fsl
from dtifit_psd.notes import Remedy
from dtifit_psd.solver.settings import require_choice

DEFAULT_MAPS = DEFAULT_MODEL.names("always", "single")
# A study's fingerprint always covers these, as it did in its first version.
FIRST_SETTINGS = {
    *("method", "s0", "solver", "gamma", "sigma", "tol", "max_iter", "min_eigenvalue"),
    *("fsl_rules", "kurtosis", "bmax", "shells", "exclude", "b_units", "bvec_norm", "flip"),
}


@dataclass(frozen=True)
class FitSettings(EstimatorSettings):
    """The estimator's settings, with the model and the options that only one model heeds."""

    fsl_rules: bool = False
    kurtosis: bool = False  # FSL's one isotropic term; the kurtosis tensor is model "dki"
    model: str = DEFAULT_MODEL.name
    kurtosis_bound: str = "decay"
    directional_kurtosis: bool = False  # FSL's --kurtdir, a second fit after that of `kurtosis`

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("model", self.model, MODELS)
        if self.method == FitSettings.method and not MODELS[self.model].is_log_linear:
            object.__setattr__(self, "method", "nlls")
        for spec in REGISTRY:
            for option in spec.options:
                require_choice(option.name, value := getattr(self, option.name), option.choices)
                if spec.name != self.model and value != getattr(FitSettings, option.name):
                    raise SettingError(
                        f"--{option.name.replace('_', '-')} applies only to --model {spec.name}. "
                        "Add that, or drop it."
                    )
        for (name, value), reason in MODELS[self.model].refuses.items():
            if getattr(self, name) == value:
                raise SettingError(f"--model {self.model} {reason}")
        if self.noise_floor != "auto" and not (self.denoise and self.spec.denoises_samples):
            models = " or ".join(spec.name for spec in REGISTRY if spec.denoises_samples)
            raise SettingError(
                f"--noise-floor applies only to --model {models} with --denoise local. "
                "Add those, or drop it."
            )

    def lacks(self, needs: str | None) -> str | None:
        """Why these settings give no map with such `needs`, as a clause; None if they do."""
        if needs == "error bars" and self.denoise == "tgv":
            return (
                "--denoise tgv has no posterior to take error bars from; use --denoise local, or "
                "fit without --denoise"
            )
        if needs == "error bars" and self.denoise and self.spec.denoises_samples:
            return (
                f"the error bars of --model {self.model} would be too narrow after denoising; fit "
                "without --denoise for them"
            )
        return self.spec.lacks.get(needs)

    @property
    def spec(self) -> ModelSpec:
        return fsl.SPEC if self.fsl_rules or self.kurtosis else MODELS[self.model]

    def accepts(self, remedy: Remedy, maps: Iterable[str] = ()) -> bool:
        """Whether a fit of these `maps` would still be made, with the remedy's option added."""
        name = (remedy.option or "").removeprefix("--").replace("-", "_")
        if remedy.value is None or not hasattr(self, name):
            return True
        if getattr(self, name) == remedy.value:  # it has been taken already
            return False
        try:
            changed = replace(self, **{name: remedy.value})
        except SettingError:
            return False
        declared = changed.spec.map_named
        return all(m in declared and not changed.lacks(declared[m].needs) for m in maps)
