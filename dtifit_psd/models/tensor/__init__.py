"""The diffusion tensor, ln S = ln S0 − b·gᵀDg. Every other model gives its maps too."""

from functools import partial

from dtifit_psd.fitting.declarations import DIFFUSIVITY, NUMBER, SIGNAL, MapSpec, ModelSpec
from dtifit_psd.fitting.diffusivities import FREE_WATER

UNIT, SIGNED_UNIT, FLUID, FLUID_ERROR = (0, 1), (-1, 1), (0, FREE_WATER), (0, FREE_WATER / 10)
RANKS = {1: "largest", 2: "middle", 3: "smallest"}

_diffusivity = partial(MapSpec, units=DIFFUSIVITY, display=FLUID, written="always")
_vector = partial(MapSpec, display=SIGNED_UNIT, written="single", kind="vector", signed=True)
_flag = partial(MapSpec, display=UNIT, dtype="flag", before_denoising=True)
_error = partial(MapSpec, units=DIFFUSIVITY, display=FLUID_ERROR, needs="error bars")
_for_checks = partial(MapSpec, written="internal", before_denoising=True)

MAPS = (
    _diffusivity("tensor", "Diffusion tensor", kind="tensor"),
    MapSpec("FA", "Fractional anisotropy", NUMBER, UNIT, "always", summarised=True),
    _diffusivity("MD", "Mean diffusivity", summarised=True),
    MapSpec("MO", "Mode of anisotropy", NUMBER, SIGNED_UNIT, "single", signed=True),
    MapSpec("S0", "Signal without diffusion weighting", SIGNAL, written="always"),
    *(_diffusivity(f"L{n}", f"{RANKS[n].title()} eigenvalue", written="single") for n in RANKS),
    *(_vector(f"V{n}", f"Eigenvector of the {RANKS[n]} eigenvalue") for n in RANKS),
    _diffusivity("AD", "Axial diffusivity"),
    _diffusivity("RD", "Radial diffusivity"),
    MapSpec("iterations", "Iterations of the solver", written="single", dtype="int16"),
    MapSpec("status", "Sum of the fit's status flags", written="always", dtype="uint8"),
    MapSpec("colorFA", "Fractional anisotropy, coloured by direction", NUMBER, UNIT, kind="colour"),
    MapSpec("sse", "Sum of squared residuals of the log signal", needs="samples"),
    MapSpec("gap", "Relative duality gap of the solver"),
    MapSpec("CL", "Westin's linear measure", NUMBER, UNIT),
    MapSpec("CP", "Westin's planar measure", NUMBER, UNIT),
    MapSpec("CS", "Westin's spherical measure", NUMBER, UNIT),
    MapSpec(
        "predicted", "Fitted signal of each volume used", SIGNAL, kind="volumes", needs="samples"
    ),
    _flag("mask", "Voxels in which a fit was tried"),
    _flag(
        "outliers",
        "Outliers among the samples of each volume used",
        kind="volumes",
        needs="samples",
    ),
    _flag("implausible", "Voxels whose samples fit no tissue", before_denoising=False),
    MapSpec("noise", "Standard deviation of the noise", SIGNAL, needs="noise"),
    MapSpec("SNR", "S0 over the standard deviation of the noise", needs="noise"),
    _error("FA_sd", "Standard error of fractional anisotropy", units=NUMBER, display=(0, 0.2)),
    _error("MD_sd", "Standard error of mean diffusivity"),
    _error("AD_sd", "Standard error of axial diffusivity"),
    _error("RD_sd", "Standard error of radial diffusivity"),
    _error(
        "V1_cone",
        "Half-angle of the 95% cone of uncertainty round V1",
        units="deg",
        display=(0, 90),
    ),
    MapSpec(
        "aligned",
        "The scan, corrected for motion and eddy currents",
        SIGNAL,
        kind="volumes",
        needs="alignment",
    ),
    MapSpec(
        "displacement",
        "The distortion along the phase axis",
        "mm",
        needs="a reversed pair",
        signed=True,
    ),
    _for_checks("plain_FA", "FA before denoising"),
    _for_checks("unconstrained_FA", "FA before the constraint"),
    _for_checks("bvec_V1", "V1 in the table's frame", kind="vector"),
    _for_checks("mean_weighted", "Mean of the weighted volumes", needs="samples"),
)

SPEC = ModelSpec(
    name="dti",
    folder="tensor",
    title="Tensor",
    description="Diffusion tensor",
    bids_label="tensor",
    help="dti fits the tensor",
    maps=MAPS,
)
