"""What a map's JSON sidecar says, after BIDS derivatives and the diffusion proposal BEP016."""

from pathlib import Path

from dtifit_psd.cohort.discovery import Found
from dtifit_psd.cohort.metadata import scan_sidecar
from dtifit_psd.io.bids import bids_schema
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.output.tensor_formats import FORMATS, TensorFormat
from dtifit_psd.models import DECLARED_MAPS
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.record import Record

REFERENCES = {"bvec": "bvec", "voxel": "ijk", "world": "xyz"}
VOLUME_AXIS = 3
TENSOR_AXES = {"volumes": VOLUME_AXIS, "matrix": 4, "nrrd": 0}


def grid_fields(root: Path, scan: Found, masked: bool, notes: Notes | None = None) -> Record:
    """What BIDS requires of every image derived from this scan."""
    entities, source = scan.entities, root / scan.dwi
    was_stripped = scan_sidecar(root, scan, notes).get("SkullStripped") is True
    fields: Record = {"SkullStripped": masked or was_stripped}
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
    form, spec = FORMATS[tensor_format], DECLARED_MAPS[name]
    sidecar: Record = {
        "Description": spec.description,
        "Model": {"Description": settings.spec.description, "Parameters": _parameters(settings)},
        "Units": form.units if spec.kind == "tensor" else spec.units,
    }
    if settings.constrained and not spec.signed:
        sidecar["NonNegativity"] = "constrained"
    if encoding := _orientation_encoding(spec.kind, form):
        sidecar["OrientationEncoding"] = encoding
    return sidecar


def _parameters(settings: FitSettings) -> Record:
    parameters: Record = {"FitMethod": settings.method, "Solver": settings.solver}
    if settings.method == "robust":
        parameters["OutlierRejectionMethod"] = "Samples weighted by their outlier probability"
    if settings.constrained:
        parameters |= {o.sidecar_key: getattr(settings, o.name) for o in settings.spec.options}
    if settings.align:
        parameters["Alignment"] = (
            "Rigid motion and eddy currents, if any, and distortion if there is a reversed pair"
        )
    if settings.denoise:
        parameters["Denoising"] = settings.denoise
        if settings.denoise_strength is not None:  # one chosen from the data is in the record
            parameters["DenoisingStrength"] = settings.denoise_strength
        if settings.spec.denoises_samples:
            parameters["NoiseFloor"] = settings.noise_floor
    return parameters


def _orientation_encoding(kind: str, form: TensorFormat) -> Record | None:
    """For each map that has more than one volume."""
    oriented = {"Reference": REFERENCES[form.frame], "EncodingAxis": VOLUME_AXIS}
    if kind == "tensor":
        layout = {"EncodingAxis": TENSOR_AXES[form.container], "Order": form.order.split()}
        return {"Type": "tensor", "TensorRank": 2, **oriented, **layout}
    if kind == "quartic":
        return {"Type": "tensor", "TensorRank": 4, **oriented, "Order": form.quartic_order.split()}
    if kind == "vector":
        return {"Type": "unit3vector", **oriented}
    if kind == "colour":
        return {"Type": "dec", **oriented, "Reference": REFERENCES["world"]}
    return {"Type": "scalar"} if kind == "volumes" else None
