"""What a map's JSON sidecar says, after BIDS derivatives and the diffusion proposal BEP016."""

from pathlib import Path

from dtifit_psd.cohort.discovery import Found
from dtifit_psd.cohort.metadata import scan_sidecar
from dtifit_psd.io.bids import bids_schema
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.output.tensor_formats import FORMATS, TensorFormat
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.record import Record

MODELS = {"dti": "Diffusion tensor", "dki": "Diffusion kurtosis"}
DIFFUSIVITY, SIGNAL, NUMBER = "mm^2/s", "arbitrary", "1"
# Each map's description and units.
MAPS = {
    "tensor": ("Diffusion tensor", DIFFUSIVITY),
    "S0": ("Signal without diffusion weighting", SIGNAL),
    "FA": ("Fractional anisotropy", NUMBER),
    "MD": ("Mean diffusivity", DIFFUSIVITY),
    "AD": ("Axial diffusivity", DIFFUSIVITY),
    "RD": ("Radial diffusivity", DIFFUSIVITY),
    "MO": ("Mode of anisotropy", NUMBER),
    "L1": ("Largest eigenvalue", DIFFUSIVITY),
    "L2": ("Middle eigenvalue", DIFFUSIVITY),
    "L3": ("Smallest eigenvalue", DIFFUSIVITY),
    "V1": ("Eigenvector of the largest eigenvalue", NUMBER),
    "V2": ("Eigenvector of the middle eigenvalue", NUMBER),
    "V3": ("Eigenvector of the smallest eigenvalue", NUMBER),
    "colorFA": ("Fractional anisotropy, coloured by direction", NUMBER),
    "CL": ("Westin's linear measure", NUMBER),
    "CP": ("Westin's planar measure", NUMBER),
    "CS": ("Westin's spherical measure", NUMBER),
    "iterations": ("Iterations of the solver", NUMBER),
    "status": ("Sum of the fit's status flags", NUMBER),
    "gap": ("Relative duality gap of the solver", NUMBER),
    "sse": ("Sum of squared residuals of the log signal", NUMBER),
    "mask": ("Voxels in which a fit was tried", NUMBER),
    "predicted": ("Fitted signal of each volume used", SIGNAL),
    "outliers": ("Outliers among the samples of each volume used", NUMBER),
    "implausible": ("Voxels whose samples fit no tissue", NUMBER),
    "noise": ("Standard deviation of the noise", SIGNAL),
    "SNR": ("S0 over the standard deviation of the noise", NUMBER),
    "FA_sd": ("Standard error of fractional anisotropy", NUMBER),
    "MD_sd": ("Standard error of mean diffusivity", DIFFUSIVITY),
    "AD_sd": ("Standard error of axial diffusivity", DIFFUSIVITY),
    "RD_sd": ("Standard error of radial diffusivity", DIFFUSIVITY),
    "V1_cone": ("Half-angle of the 95% cone of uncertainty round V1", "deg"),
    "kurtosis": ("Kurtosis tensor", NUMBER),
    "MK": ("Mean kurtosis", NUMBER),
    "AK": ("Axial kurtosis", NUMBER),
    "RK": ("Radial kurtosis", NUMBER),
    "MKT": ("Mean of the kurtosis tensor", NUMBER),
    "KFA": ("Kurtosis fractional anisotropy", NUMBER),
}
VECTORS = ("V1", "V2", "V3")
SIGNED_MAPS = (*VECTORS, "MO")
REFERENCES = {"bvec": "bvec", "voxel": "ijk", "world": "xyz"}
VOLUME_AXIS = 3
TENSOR_AXES = {"volumes": VOLUME_AXIS, "matrix": 4, "nrrd": 0}


def grid_fields(root: Path, scan: Found, masked: bool) -> Record:
    """What BIDS requires of every image derived from this scan."""
    entities, source = scan.entities, root / scan.dwi
    fields: Record = {
        "SkullStripped": masked or scan_sidecar(root, scan).get("SkullStripped") is True
    }
    if "space" in entities:
        templates = bids_schema().objects.enums._StandardTemplateCoordSys.enum
        if entities["space"] not in templates:
            fields["SpatialReference"] = source.absolute().as_uri()
    if "res" in entities:
        sizes = open_image(source, Notes()).grid.voxel_size
        fields["Resolution"] = " x ".join(f"{size:.4g}" for size in sizes) + " mm"
    return fields


def describe_map(name: str, settings: FitSettings, tensor_format: str) -> Record:
    """The sidecar of the map `name`, without the fields that depend on the scan."""
    form, (description, units) = FORMATS[tensor_format], MAPS[name]
    sidecar: Record = {
        "Description": description,
        "Model": {"Description": MODELS[settings.model], "Parameters": _parameters(settings)},
        "Units": form.units if name == "tensor" else units,
    }
    if settings.constrained and name not in SIGNED_MAPS:
        sidecar["NonNegativity"] = "constrained"
    if encoding := _orientation_encoding(name, form):
        sidecar["OrientationEncoding"] = encoding
    return sidecar


def _parameters(settings: FitSettings) -> Record:
    parameters: Record = {"FitMethod": settings.method, "Solver": settings.solver}
    if settings.method == "robust":
        parameters["OutlierRejectionMethod"] = "Samples weighted by their outlier probability"
    if settings.model == "dki" and settings.constrained:
        parameters["KurtosisBound"] = settings.kurtosis_bound
    if settings.denoise:
        parameters["Denoising"] = settings.denoise
        if settings.denoise_strength is not None:  # one chosen from the data is in the record
            parameters["DenoisingStrength"] = settings.denoise_strength
    return parameters


def _orientation_encoding(name: str, form: TensorFormat) -> Record | None:
    """For each map that has more than one volume."""
    oriented = {"Reference": REFERENCES[form.frame], "EncodingAxis": VOLUME_AXIS}
    if name == "tensor":
        layout = {"EncodingAxis": TENSOR_AXES[form.container], "Order": form.order.split()}
        return {"Type": "tensor", "TensorRank": 2, **oriented, **layout}
    if name == "kurtosis":
        return {"Type": "tensor", "TensorRank": 4, **oriented, "Order": form.kurtosis_order.split()}
    if name in VECTORS:
        return {"Type": "unit3vector", **oriented}
    if name == "colorFA":
        return {"Type": "dec", **oriented, "Reference": REFERENCES["world"]}
    return {"Type": "scalar"} if name in ("predicted", "outliers") else None
