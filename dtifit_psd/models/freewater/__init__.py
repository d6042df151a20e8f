"""Tissue beside free water, S = S0·[(1 − f)·exp(−b·gᵀDg) + f·exp(−0.003·b)]."""

from dtifit_psd.fitting.declarations import NUMBER, MapSpec, ModelSpec
from dtifit_psd.models import tensor

FRACTION = MapSpec(
    "FW", "Free-water fraction", NUMBER, (0, 1), "always", summarised=True, least_spread=0.01
)
NOT_FSL = "cannot follow FSL's rules. Use `dtifit-psd fit`."
NOT_ON_LOGS = "is not linear in the log signal, so it is fitted by nlls or robust. Drop --method."
NOT_DENOISED = (
    "cannot be combined with --denoise, as neighbours do not tell a voxel's share of water. "
    "Denoise the scan beforehand, as with MRtrix3's dwidenoise, and drop the option."
)

SPEC = ModelSpec(
    name="fwdti",
    folder="freewater",
    title="Free water",
    description="Diffusion tensor of the tissue, with free water eliminated",
    bids_label="fwdti",
    help="fwdti fits tissue beside free water, and needs two shells",
    maps=(*tensor.MAPS, FRACTION),
    constraint_is_rare=False,
    is_log_linear=False,
    refuses={
        ("method", "ols"): NOT_ON_LOGS,
        ("method", "wls"): NOT_ON_LOGS,
        ("s0", "measured"): "fits S0 together with the water. Drop --s0 measured.",
        ("solver", "none"): "has no optimum without the constraint. Drop --solver none.",
        ("fsl_rules", True): NOT_FSL,
        ("kurtosis", True): NOT_FSL,
        ("denoise", "local"): NOT_DENOISED,
        ("denoise", "tgv"): NOT_DENOISED,
    },
    lacks={
        "error bars": "those of --model fwdti would leave out its largest error, the bias from "
        "the tissue's kurtosis"
    },
    phantom="WET_PHANTOM",
)
