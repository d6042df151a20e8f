"""The kurtosis model, ln S = ln S0 − b·D(g) + b²·V(g)/6, where V = MD²·W is a quartic in g."""

from functools import partial

from dtifit_psd.fitting.declarations import NUMBER, MapSpec, ModelSpec, OptionSpec
from dtifit_psd.models import tensor

USUAL = (0, 2)
_average = partial(MapSpec, display=USUAL, written="always", summarised=True)
_error = partial(MapSpec, display=(0, 0.5), needs="error bars")
MAPS = (
    MapSpec("kurtosis", "Kurtosis tensor", NUMBER, (-1, 2), "always", kind="quartic"),
    _average("MK", "Mean kurtosis", least_spread=0.02),
    _average("AK", "Axial kurtosis"),
    _average("RK", "Radial kurtosis"),
    MapSpec("MKT", "Mean of the kurtosis tensor", NUMBER, USUAL),
    MapSpec("KFA", "Kurtosis fractional anisotropy", NUMBER, (0, 1)),
    _error("MK_sd", "Standard error of mean kurtosis"),
    _error("AK_sd", "Standard error of axial kurtosis"),
    _error("RK_sd", "Standard error of radial kurtosis"),
)
BOUND = OptionSpec(
    "kurtosis_bound",
    ("decay", "monotone"),
    "With dki: the fitted signal never exceeds S0 (decay), or never rises with b (monotone).",
    sidecar_key="KurtosisBound",
)
NOT_FSL = "cannot follow FSL's rules. Use `dtifit-psd fit`."
NO_TGV = (
    "cannot be combined with --denoise tgv, whose norms and constraint are those of a tensor "
    "alone. Use --denoise local."
)

SPEC = ModelSpec(
    name="dki",
    folder="kurtosis",
    title="Kurtosis",
    description="Diffusion kurtosis",
    bids_label="dki",
    help="dki also fits the kurtosis tensor, and needs two shells",
    maps=(*tensor.MAPS, *MAPS),
    constraint_is_rare=False,
    denoises_samples=True,
    options=(BOUND,),
    refuses={
        ("solver", "short-step"): "has no short-step rule. Drop --solver short-step.",
        ("fsl_rules", True): NOT_FSL,
        ("kurtosis", True): NOT_FSL,
        ("denoise", "tgv"): NO_TGV,
    },
    other_spellings=("dkt",),
    phantom="KURTOSIS_PHANTOM",
)
