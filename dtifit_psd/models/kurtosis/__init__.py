"""The kurtosis model, ln S = ln S0 − b·D(g) + b²·V(g)/6, where V = MD²·W is a quartic in g."""

from functools import partial

from dtifit_psd.fitting.declarations import NUMBER, MapSpec, ModelSpec, OptionSpec
from dtifit_psd.models import tensor

USUAL = (0, 2)
_average = partial(MapSpec, display=USUAL, written="always", summarised=True)
MAPS = (
    MapSpec("kurtosis", "Kurtosis tensor", NUMBER, (-1, 2), "always", kind="quartic"),
    _average("MK", "Mean kurtosis", least_spread=0.02),
    _average("AK", "Axial kurtosis"),
    _average("RK", "Radial kurtosis"),
    MapSpec("MKT", "Mean of the kurtosis tensor", NUMBER, USUAL),
    MapSpec("KFA", "Kurtosis fractional anisotropy", NUMBER, (0, 1)),
)
BOUND = OptionSpec(
    "kurtosis_bound",
    ("decay", "monotone"),
    "With dki: the fitted signal never exceeds S0 (decay), or never rises with b (monotone).",
    sidecar_key="KurtosisBound",
)
NOT_FSL = "cannot follow FSL's rules. Use `dtifit-psd fit`."
NOT_DENOISED = (
    "cannot be combined with --denoise. Denoise the scan beforehand, as with MRtrix3's dwidenoise, "
    "and drop the option."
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
    options=(BOUND,),
    refuses={
        ("solver", "short-step"): "has no short-step rule. Drop --solver short-step.",
        ("fsl_rules", True): NOT_FSL,
        ("kurtosis", True): NOT_FSL,
        ("denoise", "local"): NOT_DENOISED,
        ("denoise", "tgv"): NOT_DENOISED,
    },
    lacks={
        "error bars": "error bars do not follow the constraints of --model dki; "
        "fit the lower shells with --model dti for them"
    },
    other_spellings=("dkt",),
    phantom="KURTOSIS_PHANTOM",
)
