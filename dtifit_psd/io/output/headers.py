"""Headers for the maps: the input's geometry, and the hints that viewers act on."""

import numpy as np

from dtifit_psd.fitting.declarations import MapSpec
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io.grid import MILLIMETRES, QUATERNION, SPACE_UNIT_BITS, mend_quaternion
from dtifit_psd.io.image import Image
from dtifit_psd.io.nifti import NiftiHeader
from dtifit_psd.io.output.storage import Storage
from dtifit_psd.io.output.tensor_formats import FORMATS, TensorFormat
from dtifit_psd.models import DECLARED_MAPS
from dtifit_psd.version import __version__

GEOMETRY = (
    "qform_code sform_code quatern_b quatern_c quatern_d qoffset_x qoffset_y qoffset_z "
    "srow_x srow_y srow_z"
)
RGB_VECTOR, SYMMETRIC_MATRIX = 2003, 1005  # NIfTI intents; FSL gives its eigenvectors the first


def _display_range(spec: MapSpec, rows: np.ndarray) -> tuple[float, float]:
    if spec.display:
        return spec.display
    if rows.dtype.kind != "f":
        return 0, max(int(rows.max()), 1)
    values = rows.ravel()[:: max(1, rows.size // 20_000)]
    values = np.sort(values[np.abs(values) > 0])
    if not values.size:
        return 0, 1
    return min(values[len(values) // 100], 0), max(values[len(values) * 99 // 100], 0)


def _description(spec: MapSpec, form: TensorFormat) -> str:
    """Tools read a tensor in their own order and frame without complaint, so these are stated."""
    text = f"dtifit-psd {__version__} {spec.name}"
    if spec.kind == "tensor":
        return f"{text}: {form.order}, {form.frame} frame, {form.units}"
    if spec.kind == "quartic":
        order = "MRtrix3" if form is FORMATS["mrtrix"] else "DIPY"
        return f"{text} tensor W: {order} order, {form.frame} frame"
    if spec.kind == "vector":
        return f"{text}: {form.frame} frame"
    return text


def nifti_header(name: str, rows: np.ndarray, like: Image, storage: Storage) -> NiftiHeader:
    """For the map `name`, whose `rows` are (components, voxels), on the grid of `like`."""
    form, pair = FORMATS[storage.tensor_format], storage.pair
    spec = DECLARED_MAPS.get(name) or MapSpec(name, name)
    version = 2 if max(like.grid.shape) > np.iinfo(np.int16).max else storage.nifti_version
    as_matrix = spec.kind == "tensor" and form.container == "matrix"
    components: tuple[int, ...] = (len(rows),) if len(rows) > 1 else ()
    if as_matrix:
        components = (1, 6)  # NIfTI keeps its fourth axis for time
    header = NiftiHeader.blank(version, (*like.grid.shape, *components), rows.dtype, pair)
    for field in GEOMETRY.split():
        header[field] = like.header[field]
    if not mend_quaternion(header):  # its code is 0, but nibabel reads it all the same
        for field in QUATERNION:
            header[field] = 0
    header["pixdim"][:4] = like.header["pixdim"][:4]
    header["xyzt_units"] = (like.header["xyzt_units"] & SPACE_UNIT_BITS) or MILLIMETRES
    header["descrip"] = _description(spec, form).encode()
    scale = form.scale if spec.kind == "tensor" else 1
    header["cal_min"], header["cal_max"] = (scale * end for end in _display_range(spec, rows))
    if as_matrix:
        header["intent_code"], header["intent_p1"] = SYMMETRIC_MATRIX, 3
    elif spec.kind in ("vector", "colour"):
        header["intent_code"] = RGB_VECTOR
    return header


def nrrd_header(grid: Grid, compress: bool) -> bytes:
    """For a tensor in world components, so that the measurement frame is the identity."""

    def vectors(*columns: np.ndarray) -> str:
        return " ".join("(" + ",".join(map(repr, column.tolist())) + ")" for column in columns)

    fields = {
        "type": "float",
        "dimension": 4,
        "space": "right-anterior-superior",
        "sizes": " ".join(map(str, (6, *grid.shape))),
        "space directions": "none " + vectors(*grid.affine[:3, :3].T),
        "kinds": "3D-symmetric-matrix space space space",
        "endian": "little",
        "encoding": "gzip" if compress else "raw",
        "space origin": vectors(grid.affine[:3, 3]),
        "measurement frame": vectors(*np.eye(3)),
    }
    lines = [f"{field}: {value}" for field, value in fields.items()]
    comment = f"# {_description(DECLARED_MAPS['tensor'], FORMATS['nrrd'])}"
    return "\n".join(["NRRD0005", comment, *lines, "", ""]).encode()
