"""Turn the arguments of `dtifit_psd.fit`, be they arrays, images or paths, into voxels to fit."""

import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.spatialimages import SpatialImage

from dtifit_psd.errors import InputError, NothingFitted
from dtifit_psd.fitting.samples import check_weights
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import GradientTable, RawTable
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.io.image import Image
from dtifit_psd.io.memory import image_in_memory
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.streaming import scaled
from dtifit_psd.io.tables import choice as tables
from dtifit_psd.io.voxels import read_voxels
from dtifit_psd.models.design import interpret_for_model
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes, name_shape
from dtifit_psd.pipeline.absent import table_with_weight
from dtifit_psd.pipeline.loading import load_voxels
from dtifit_psd.pipeline.request import Inputs, Series
from dtifit_psd.pipeline.scan import Scan, open_scan
from dtifit_psd.pipeline.stages import apply_stages
from dtifit_psd.pipeline.voxels import Voxels
from dtifit_psd.regions.labels import Regions
from dtifit_psd.solver.checks import real_array


@dataclass(frozen=True)
class Arguments:
    """Those of `dtifit_psd.fit` that hold data, as they were given."""

    data: Any
    bvals: Any
    bvecs: Any
    grad: Any
    mask: Any
    weights: Any
    grad_dev: Any
    voxel_size: Any
    reversed: Any = None
    regions: Any = None
    region_names: Any = None

    @property
    def auto_mask(self) -> bool:
        return isinstance(self.mask, str) and self.mask == "auto"


@dataclass(frozen=True)
class Source:
    """Voxels in memory, with their table. There is a `scan` if the data were an image."""

    voxels: Voxels
    raw_table: RawTable
    table: GradientTable
    options: TableOptions
    notes: Notes
    masked: bool
    scan: Scan | None = None
    is_placed: bool = True  # False where the scan's grid was made up for an array
    regions: Regions | None = None

    @property
    def name(self) -> str:
        return str(self.scan.image.path) if self.scan else "data"

    def as_scan(self, like: Any) -> Scan:
        """The scan, or one made up on the grid of the image `like`."""
        if like is None and self.scan and self.is_placed:
            return self.scan
        if not _is_image(like):
            raise InputError(
                "The data were an array, which has no place in the world. Give save the scan or "
                "its mask as `like`, by its path or as a nibabel image."
            )
        image = _open(like, "like", Notes())
        if image.grid.shape != (*self.voxels.shape, 1, 1, 1)[:3] or len(self.voxels.shape) > 3:
            raise InputError(
                f"{image.path} is {name_shape(image.grid.shape)}, but the data were "
                f"{name_shape(self.voxels.shape)}. Give an image on the data's grid."
            )
        inputs = Inputs(Path(self.name), table=self.options)
        scan = Scan(
            inputs,
            image,
            self.raw_table,
            self.table,
            self.notes,
            files=image.files,
            regions=self.regions,
        )
        if self.scan:
            return replace(scan, volumes=self.scan.volumes, alignment=self.scan.alignment)
        return scan


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_image(value: Any) -> bool:
    return _is_path(value) or isinstance(value, SpatialImage)


def _open(image: Any, role: str, notes: Notes) -> Image:
    return (
        open_image(Path(image), notes) if _is_path(image) else image_in_memory(image, role, notes)
    )


def _raw_table(bvals: Any, bvecs: Any) -> RawTable:
    if hasattr(bvals, "bvecs") and bvecs is None:
        shapes = getattr(bvals, "btens", None)
        if shapes is not None and (np.linalg.matrix_rank(shapes, rtol=1e-3) > 1).any():
            raise InputError(
                "The GradientTable has planar or spherical b-tensors. Only linear encoding is "
                "fitted: select those volumes."
            )
        bvals, bvecs = bvals.bvals, bvals.bvecs
    if bvals is None or bvecs is None:
        missing = "bvals" if bvals is None else "bvecs"
        raise InputError(f"{missing} is missing. Give bvals and bvecs, or one DIPY GradientTable.")
    return RawTable(
        tables.read_bvals(Path(bvals)) if _is_path(bvals) else real_array("bvals", bvals),
        tables.read_bvecs(Path(bvecs)) if _is_path(bvecs) else real_array("bvecs", bvecs),
        str(bvals) if _is_path(bvals) else "bvals",
        str(bvecs) if _is_path(bvecs) else "bvecs",
    )


def open_source(
    given: Arguments, options: TableOptions, model: str | FitSettings, jobs: int, notes: Notes
) -> Source:
    """Images take the command's own path; arrays may have any number of leading axes."""
    if given.grad is not None and (given.bvals is not None or given.bvecs is not None):
        raise InputError("Give either grad, or bvals and bvecs.")
    if given.region_names is not None and given.regions is None:
        raise InputError("region_names needs regions. Add that, or drop it.")
    series = given.data if isinstance(given.data, list | tuple) else [given.data]
    settings = FitSettings(model=model) if isinstance(model, str) else model
    if series and all(map(_is_image, series)):
        return _from_images(list(series), given, options, settings, jobs, notes)
    if given.grad is not None:
        raise InputError("grad is in world axes, which an array lacks. Give the data as an image.")
    if settings.align:
        given = _on_made_up_grid(given)
        source = _from_images([given.data], given, options, settings, jobs, notes)
        return replace(source, is_placed=False)
    return _from_array(given, options, settings, notes)


def _on_made_up_grid(given: Arguments) -> Arguments:
    """The array as an image whose voxel axes are its directions', and the rest as arrays."""
    signal = real_array("data", given.data)
    if signal.ndim != 4 or given.voxel_size is None:
        raise InputError(
            f"data has shape {signal.shape}. Aligning an array takes three axes of space before "
            "the volumes, and voxel_size in mm: give those, or pass the image."
        )
    x, y, z = _voxel_size(given.voxel_size, signal.shape[:3])
    space = signal.shape[:3]
    shapes = {"mask": space, "regions": space, "weights": signal.shape, "grad_dev": (*space, 9)}
    arrays = {
        role: _matching(role, value, shape)
        for role, shape in shapes.items()
        if (value := getattr(given, role)) is not None and not (role == "mask" and given.auto_mask)
    }
    if _is_image(given.reversed):
        volumes = _open(given.reversed, "reversed", Notes()).volumes
        arrays["reversed"] = _matching("reversed", given.reversed, (*space, volumes))
    image = SpatialImage(signal, np.diag([-x, y, z, 1]))
    return replace(given, data=image, voxel_size=None, **arrays)


def _from_images(
    series: list[Any],
    given: Arguments,
    options: TableOptions,
    model: FitSettings,
    jobs: int,
    notes: Notes,
) -> Source:
    if given.voxel_size is not None:
        raise InputError("voxel_size is for arrays, and an image has its own. Leave it out.")
    in_memory: dict[Path, Image] = {}

    def path_of(value: Any, role: str) -> Path:
        if _is_path(value):
            return Path(value)
        like = None
        if not isinstance(value, SpatialImage):
            like = in_memory.get(first) or open_image(first, Notes())
            value = real_array(role, value)
            if value.ndim == 1 and role not in (
                "mask",
                "regions",
            ):  # one value a volume serves every voxel
                value = np.broadcast_to(value, (*like.grid.shape, len(value)))
        filename = value.get_filename() if role.startswith("data") else None
        path = Path(filename if filename and Path(filename) not in in_memory else role)
        in_memory[path] = image_in_memory(value, str(path), notes, like)
        return path

    first, *more = (path_of(each, f"data[{n}]" if n else "data") for n, each in enumerate(series))
    companions = {"mask": None if given.auto_mask else given.mask}
    companions |= {"weights": given.weights, "grad_dev": given.grad_dev, "reversed": given.reversed}
    companions |= {"regions": given.regions, "region_names": given.region_names}
    paths = {role: path_of(value, role) for role, value in companions.items() if value is not None}
    files = {role: getattr(given, role) for role in ("bvals", "bvecs", "grad")}
    raw_table = None
    if all(value is None or _is_path(value) for value in files.values()):
        paths |= {role: Path(value) for role, value in files.items() if value is not None}
    elif given.grad is not None:
        raise InputError(
            "grad must be the path of an MRtrix table. Give arrays as bvals and bvecs."
        )
    else:
        raw_table = _raw_table(given.bvals, given.bvecs)

    inputs = Inputs(first, auto_mask=given.auto_mask, table=options)
    inputs = replace(inputs, more_series=tuple(map(Series, more)), **paths)  # type: ignore[arg-type]
    scan = open_scan(inputs, notes, model=model, raw_table=raw_table, in_memory=in_memory)
    scan = apply_stages(scan, model, jobs)
    _, voxels = load_voxels(scan, jobs, lambda count: None)
    if not scan.volumes:  # the file may change or go
        voxels = replace(voxels, samples=voxels.stored.values)
    return Source(
        voxels, scan.raw_table, scan.table, options, notes, scan.masked, scan, regions=scan.regions
    )


def _matching(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The array, without trailing singleton axes; one value a volume may serve every voxel."""
    if _is_image(values):
        image = _open(values, name, Notes())
        stored = read_voxels(image, np.arange(image.volumes), np.arange(image.grid.size))
        values = scaled(image, stored).T.reshape((*image.grid.shape, -1), order="F")
    array = real_array(name, values)
    if name not in ("mask", "regions") and array.shape == shape[-1:]:
        return np.broadcast_to(array, shape)
    if array.shape[: len(shape)] != shape or array.size != np.prod(shape):
        raise InputError(f"{name} has shape {array.shape}. For this data it must be {shape}.")
    return array.reshape(shape)


def _voxel_size(given: Any, space: tuple[int, ...]) -> tuple[float, ...]:
    if given is None:
        return Voxels.voxel_size
    sizes = np.atleast_1d(real_array("voxel_size", given)).astype(float)
    if sizes.shape not in ((1,), (len(space),)) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise InputError(
            f"voxel_size is {given}. Give a length above zero in mm, for all {len(space)} axes of "
            "space or for each."
        )
    return tuple(np.broadcast_to(sizes, len(space)).tolist())


def _automatic_mask(
    signal: np.ndarray,
    weights: np.ndarray | None,
    table: GradientTable,
    voxel_size: np.ndarray | None,
    notes: Notes,
) -> np.ndarray:
    from dtifit_psd.imaging.brain_mask import brain_mask

    if signal.ndim != 4:
        raise InputError(f'mask="auto" needs 3D volumes, and data has shape {signal.shape}.')

    def mean(rows: np.ndarray) -> np.ndarray:
        return mean_of_present(
            signal[..., n]
            if weights is None
            else np.where(weights[..., n] == 0, np.nan, signal[..., n])
            for n in table.used[rows]
        )

    reference = mean(table.reference) if table.reference.any() else None
    return brain_mask(mean(~table.reference), voxel_size, notes, "data", reference)


def _samples_inside(signal: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """A copy (volumes, voxels) in C order. `inside` has the axes of space reversed."""
    if signal.flags.f_contiguous:  # as nibabel gives it; this way is four times as fast
        return signal.T.reshape(signal.shape[-1], -1).take(np.flatnonzero(inside), axis=1)
    return np.ascontiguousarray(signal.T[:, inside])


def _from_array(
    given: Arguments, options: TableOptions, model: str | FitSettings, notes: Notes
) -> Source:
    signal = np.atleast_1d(real_array("data", given.data))
    space, raw_table = signal.shape[:-1], _raw_table(given.bvals, given.bvecs)
    voxel_size = _voxel_size(given.voxel_size, space)
    masked, inside = given.mask is not None, np.ones(space, bool)
    if masked and not given.auto_mask:
        inside = _matching("mask", given.mask, space) > 0
    weights, weightless = None, []
    if given.weights is not None:
        weights = _matching("weights", given.weights, signal.shape)
        weightless = np.flatnonzero(~weights[inside].any(axis=0) & inside.any()).tolist()
    interpret = partial(interpret_for_model, raw_table, signal.shape[-1], model=model)
    table = table_with_weight(interpret, options, weightless, "weights", notes)
    used = slice(None) if len(table.used) == table.volumes else table.used
    if given.auto_mask or not masked:
        inside = np.asarray((signal > 0)[..., used].any(axis=-1))
    if given.auto_mask:
        known_size = None if given.voxel_size is None else np.array(voxel_size)
        inside &= _automatic_mask(signal, weights, table, known_size, notes)
    if not inside.any():
        cause = "mask is empty" if masked else "data has no signal"
        raise NothingFitted(f"{cause}: 0 of {inside.size:,} voxels are above zero. Check it.")

    # Voxels are taken in a file's order, first axis fastest, so the command gives the same results.
    inside = inside.T
    field = None
    if weights is not None:
        weights = weights.T[:, inside][used]
        check_weights(weights, "weights")
    if given.grad_dev is not None:
        field = _matching("grad_dev", given.grad_dev, (*space, 9)).T[:, inside]
    samples = _samples_inside(signal, inside)[used]
    voxels = Voxels(samples, np.flatnonzero(inside), weights, field, space, voxel_size=voxel_size)
    regions = None
    if given.regions is not None:
        labels = _matching("regions", given.regions, space).ravel(order="F")
        names = None if given.region_names is None else Path(given.region_names)
        regions = Regions.of(labels, "regions", names, notes)
    return Source(voxels, raw_table, table, options, notes, masked, regions=regions)
