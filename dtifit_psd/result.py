"""What `dtifit_psd.fit` returns: the usual maps at once, any other on demand, and files."""

import warnings
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dtifit_psd.errors import InputError, InputWarning
from dtifit_psd.io.output.storage import Storage
from dtifit_psd.io.output.tensor_formats import FORMATS
from dtifit_psd.models import DECLARED_MAPS, MODELS, own_maps
from dtifit_psd.models.map_choice import EVERY_MAP, choose_maps, needs_alignment
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.pipeline.chunks import Fitted, Job
from dtifit_psd.pipeline.passes import check_noise, maps_from_parameters
from dtifit_psd.pipeline.request import Outputs
from dtifit_psd.pipeline.run import (
    obtainable_outputs,
    plan_job,
    table_files,
    tabulate_regions,
    whole_maps,
    write_fit,
)
from dtifit_psd.pipeline.voxels import Rows
from dtifit_psd.pipeline.writing import staged_outputs
from dtifit_psd.solver.settings import require_choice
from dtifit_psd.sources import Source
from dtifit_psd.uncertainty.availability import require_available, why_unavailable

SCALARS = {"fa": "FA", "md": "MD", "ad": "AD", "rd": "RD", "mode": "MO", "s0": "S0"}
SCALARS |= {name: name for name in ("iterations", "status", "gap")}
VALUES, VECTORS = ("L1", "L2", "L3"), ("V1", "V2", "V3")


def first_maps(model: str, method: str) -> tuple[str, ...]:
    """The maps that a fit computes at once."""
    outliers = ["outliers"] if method == "robust" else []
    own = (spec.name for spec in own_maps(MODELS[model]) if not spec.needs)
    return "tensor", *VALUES, *VECTORS, *SCALARS.values(), "implausible", *outliers, *own


@dataclass
class Origin:
    """A fit's parameters and samples, from which any other map is made without fitting again."""

    source: Source
    settings: FitSettings
    job: Job
    jobs: int
    fitted: Fitted  # without its maps
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Rows (..., voxels) as an array of the data's leading shape, with any components last."""
        voxels = self.source.voxels
        flat = np.zeros((*rows.shape[:-1], int(np.prod(voxels.shape))), rows.dtype)
        for component in np.ndindex(rows.shape[:-1]):  # twice as fast as all at once
            flat[component][voxels.numbers] = rows[component]
        return flat.reshape((*rows.shape[:-1], *voxels.shape[::-1])).T

    def keep(self, maps: Rows, names: Iterable[str]) -> None:
        for name in names:
            rows = maps[name] > 0 if DECLARED_MAPS[name].dtype == "flag" else maps[name]
            self.arrays[name] = self.spread(rows[0] if len(rows) == 1 else rows)

    @property
    def has_pair(self) -> bool:
        scan = self.source.scan
        return bool(scan and scan.alignment and scan.alignment.polarities)

    def rows(self, job: Job) -> Rows:
        notes, known = self.source.notes, len(self.source.notes.warnings)
        if not self.settings.denoise:  # which was checked with the fit
            check_noise(job, self.source.voxels, self.source.name, notes)
        for text in notes.warnings[known:]:
            warnings.warn(text, InputWarning, stacklevel=4)
        return maps_from_parameters(job, self.source.voxels, self.fitted.kept, self.jobs)

    def array(self, name: str) -> np.ndarray:
        if name not in self.arrays and needs_alignment(name) and (scan := self.source.scan):
            require_available((name,), self.job.design, self.has_pair)
            rows = np.nan_to_num(whole_maps(scan)[name]).reshape(-1, *scan.image.grid.shape[::-1])
            self.arrays[name] = (rows[0] if len(rows) == 1 else rows).T
        if name not in self.arrays:
            names: tuple[str, ...] = (name,)
            if DECLARED_MAPS[name].needs == "error bars":  # these share nearly all of their work
                names = (
                    name,
                    *(m.name for m in self.settings.spec.maps if m.needs == "error bars"),
                )
            self.keep(self.rows(replace(self.job, maps=names)), names)
        return self.arrays[name]


def _on_demand(name: str) -> property:
    def get(result: "FitResult") -> np.ndarray | None:
        origin = result.origin
        if origin is None or name not in choose_maps(["all"], origin.settings).maps:
            return None
        if reason := why_unavailable(name, origin.job.design, origin.has_pair):
            warnings.warn(f"The map {name} cannot be made: {reason}", InputWarning, stacklevel=2)
            return None
        return origin.array(name)

    return property(get, doc=f"The map {name}, or None if this fit cannot give it.")


@dataclass(frozen=True, repr=False)
class FitResult:
    """Arrays with the data's leading shape, zero outside the mask; mm²/s, in the bvec frame.

    Every other map of `--maps` is an attribute too, in lower case, made when first asked for.
    """

    tensor: np.ndarray  # (..., 3, 3)
    evals: np.ndarray  # (..., 3), descending
    evecs: np.ndarray  # (..., 3, 3); evecs[..., :, i] goes with evals[..., i], as in DIPY
    fa: np.ndarray
    md: np.ndarray
    ad: np.ndarray
    rd: np.ndarray
    mode: np.ndarray
    s0: np.ndarray
    iterations: np.ndarray
    status: np.ndarray  # flags of `dtifit_psd.Status`
    gap: np.ndarray
    outliers: np.ndarray | None  # (..., volumes used), from method="robust"
    volumes_used: np.ndarray
    warnings: list[str]
    repairs: list[str]
    denoising: dict[str, Any] | None = None  # what was done, as in the record
    affine: np.ndarray | None = None  # voxels to world in mm, where the data were an image
    origin: Origin | None = None

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> np.ndarray | None: ...

    @classmethod
    def of(cls, origin: Origin, fitted: Fitted) -> "FitResult":
        """The result of a fit that computed `first_maps`."""

        def stacked(names: Iterable[str]) -> np.ndarray:
            return origin.spread(np.stack([fitted.maps[name] for name in names]))

        source, maps = origin.source, fitted.maps
        origin.keep(maps, maps.keys() - {"tensor", *VALUES, *VECTORS, *SCALARS.values()})
        return cls(
            tensor=origin.spread(maps["tensor"].reshape(3, 3, -1)),
            evals=stacked(VALUES)[..., 0, :],
            evecs=stacked(VECTORS),
            **{attribute: origin.spread(maps[name][0]) for attribute, name in SCALARS.items()},
            outliers=origin.arrays.get("outliers"),
            volumes_used=source.table.used,
            warnings=source.notes.warnings,
            repairs=source.notes.repairs,
            denoising=fitted.denoising,
            affine=source.scan.image.grid.affine if source.scan and source.is_placed else None,
            origin=origin,
        )

    @property
    def alignment(self) -> dict[str, Any] | None:
        """What `align` did, as in the record, with the `motion` by column and turned `bvecs`."""
        if not (self.origin and (scan := self.origin.source.scan) and scan.alignment):
            return None
        from dtifit_psd.pipeline.stages.aligning import describe_alignment, motion_columns

        motion = motion_columns(scan.alignment, scan.image.grid, scan.table)
        return describe_alignment(scan.alignment) | {"motion": motion, "bvecs": scan.table.bvecs}

    @cached_property
    def regions(self) -> dict[str, list[Any]] | None:
        """With `regions`, the columns of the table that `save` writes for the default maps."""
        if not ((origin := self.origin) and origin.source.regions):
            return None
        names = choose_maps(["default"], origin.settings).maps
        maps = origin.rows(replace(origin.job, maps=(*names, "implausible")))
        return tabulate_regions(origin.source.regions, names, origin.source.voxels.numbers, maps)

    def _require_origin(self) -> Origin:
        if self.origin is None:
            raise InputError("This result was not made by dtifit_psd.fit, so it has no samples.")
        return self.origin

    def map(self, name: str) -> np.ndarray:
        """Any map by its name in `--maps`, such as "CL" or "predicted", with its volumes last."""
        origin = self._require_origin()
        (name, *others), _ = choose_maps([name], origin.settings)
        if others:
            raise InputError("Name one map. `save` takes default and all.")
        return self.tensor if name == "tensor" else origin.array(name)

    def save(
        self,
        prefix: str | Path,
        maps: str | Iterable[str] = "default",
        *,
        tensor_format: str = Storage.tensor_format,
        compress: bool = True,
        force: bool = False,
        like: Any = None,
    ) -> list[Path]:
        """Write the files that `dtifit-psd fit --out prefix` would, and return their paths.

        A fit of an array has no grid of its own: give the scan or its mask as `like`, by its path
        or as a nibabel image.
        """
        origin = self._require_origin()
        require_choice("tensor_format", tensor_format, FORMATS)
        words = maps.replace(",", " ").split() if isinstance(maps, str) else maps
        chosen, optional = choose_maps(words, origin.settings)
        storage, command = Storage(tensor_format, compress), ("dtifit_psd.fit",)
        outputs = Outputs(prefix, chosen, storage, force, optional_maps=optional, command=command)
        design, notes = origin.job.design, deepcopy(origin.source.notes)
        outputs = obtainable_outputs(outputs, design, notes, origin.has_pair)
        scan, index = (
            replace(origin.source.as_scan(like), notes=notes),
            origin.source.voxels.numbers,
        )
        tables = table_files(outputs, origin.settings, scan)
        with staged_outputs(outputs, scan.files, notes, tables, origin.jobs) as stage:
            fitted = replace(origin.fitted, maps=origin.rows(plan_job(scan, design, outputs)))
            record = write_fit(stage, scan, origin.settings, outputs, index, fitted, origin.jobs)
        for text in notes.warnings[len(self.warnings) :]:
            warnings.warn(text, InputWarning, stacklevel=2)
        return [*(outputs.record.with_name(name) for name in record["files"]), outputs.record]


for _name in EVERY_MAP:
    if _name.lower() not in FitResult.__dataclass_fields__:
        setattr(FitResult, _name.lower(), _on_demand(_name))
