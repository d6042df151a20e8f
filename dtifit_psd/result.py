"""What `dtifit_psd.fit` returns: the usual maps at once, any other on demand, and files."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dtifit_psd.errors import InputError, InputWarning
from dtifit_psd.io.output.storage import Storage
from dtifit_psd.io.output.tensor_formats import FORMATS
from dtifit_psd.models.map_choice import choose_maps
from dtifit_psd.models.settings import EXTRA_KURTOSIS_MAPS, KURTOSIS_MAPS
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.chunks import Fitted, Job
from dtifit_psd.pipeline.parallel import fit_in_chunks
from dtifit_psd.pipeline.record import build_record
from dtifit_psd.pipeline.request import Outputs
from dtifit_psd.pipeline.run import obtainable_outputs, plan_job
from dtifit_psd.pipeline.writing import save_fit
from dtifit_psd.solver.settings import require_choice
from dtifit_psd.sources import Source
from dtifit_psd.uncertainty import ERROR_BARS, NOISE_MAPS
from dtifit_psd.uncertainty.availability import why_unavailable

SCALARS = {"fa": "FA", "md": "MD", "ad": "AD", "rd": "RD", "mode": "MO", "s0": "S0"}
SCALARS |= {name: name for name in ("iterations", "status", "gap")}
VALUES, VECTORS = ("L1", "L2", "L3"), ("V1", "V2", "V3")
DKI_MAPS = (*KURTOSIS_MAPS, *EXTRA_KURTOSIS_MAPS)
FLAG_MAPS = ("implausible", "outliers", "mask")


def first_maps(model: str, method: str) -> tuple[str, ...]:
    """The maps that a fit computes at once."""
    maps = ["tensor", *VALUES, *VECTORS, *SCALARS.values(), "implausible"]
    if method == "robust":
        maps.append("outliers")
    if model == "dki":
        maps += DKI_MAPS
    return tuple(maps)


@dataclass
class Origin:
    """All that it takes to fit the same voxels again, for other maps."""

    source: Source
    job: Job
    jobs: int
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Rows (..., voxels) as an array of the data's leading shape, with any components last."""
        voxels = self.source.voxels
        flat = np.zeros((*rows.shape[:-1], int(np.prod(voxels.shape))), rows.dtype)
        for component in np.ndindex(rows.shape[:-1]):  # twice as fast as all at once
            flat[component][voxels.numbers] = rows[component]
        return flat.reshape((*rows.shape[:-1], *voxels.shape[::-1])).T

    def keep(self, fitted: Fitted, names: Iterable[str]) -> None:
        for name in names:
            rows = fitted.maps[name]
            rows = rows > 0 if name in FLAG_MAPS else rows
            self.arrays[name] = self.spread(rows[0] if len(rows) == 1 else rows)

    def array(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            # These share nearly all of their work.
            names = next((g for g in (NOISE_MAPS, ERROR_BARS) if name in g), (name,))
            job = replace(self.job, maps=tuple(names))
            self.keep(fit_in_chunks(job, self.source.voxels, self.jobs), names)
        return self.arrays[name]


def _on_demand(name: str) -> Any:
    def get(result: "FitResult") -> np.ndarray | None:
        origin = result.origin
        if origin is None or (name in DKI_MAPS and origin.job.design.settings.model != "dki"):
            return None
        if reason := why_unavailable(name, origin.job.design):
            warnings.warn(f"The map {name} cannot be made: {reason}", InputWarning, stacklevel=2)
            return None
        return origin.array(name)

    return property(get, doc=f"The map {name}, or None if this fit cannot give it.")


@dataclass(frozen=True, repr=False)
class FitResult:
    """Arrays with the data's leading shape, zero outside the mask; mm²/s, in the bvec frame.

    It keeps the fitted voxels' samples, from which the noise maps and `save` are computed.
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

    implausible = _on_demand("implausible")
    noise = _on_demand("noise")
    snr = _on_demand("SNR")
    fa_sd = _on_demand("FA_sd")
    md_sd = _on_demand("MD_sd")
    ad_sd = _on_demand("AD_sd")
    rd_sd = _on_demand("RD_sd")
    v1_cone = _on_demand("V1_cone")
    kurtosis = _on_demand("kurtosis")  # (..., 15), in DIPY's order
    mk = _on_demand("MK")
    ak = _on_demand("AK")
    rk = _on_demand("RK")
    mkt = _on_demand("MKT")
    kfa = _on_demand("KFA")

    @classmethod
    def of(cls, origin: Origin, fitted: Fitted) -> "FitResult":
        """The result of a fit that computed `first_maps`."""

        def stacked(names: Iterable[str]) -> np.ndarray:
            return origin.spread(np.stack([fitted.maps[name] for name in names]))

        source, maps = origin.source, fitted.maps
        origin.keep(fitted, (name for name in (*FLAG_MAPS, *DKI_MAPS) if name in maps))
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
            affine=source.scan.image.grid.affine if source.scan else None,
            origin=origin,
        )

    def _require_origin(self) -> Origin:
        if self.origin is None:
            raise InputError("This result was not made by dtifit_psd.fit, so it has no samples.")
        return self.origin

    def map(self, name: str) -> np.ndarray:
        """Any map by its name in `--maps`, such as "CL" or "predicted", with its volumes last."""
        origin = self._require_origin()
        (name, *others), _ = choose_maps([name], origin.job.design.settings)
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
        settings = origin.job.design.settings
        words = maps.replace(",", " ").split() if isinstance(maps, str) else maps
        chosen, optional = choose_maps(words, settings)
        storage = Storage(tensor_format, compress)
        asked = Outputs(prefix, chosen, storage, force, optional_maps=optional)
        outputs = obtainable_outputs(asked, origin.job.design, Notes())

        scan = origin.source.as_scan(like)
        job = replace(plan_job(scan, origin.job.design, outputs), masked=origin.job.masked)
        fitted = fit_in_chunks(job, origin.source.voxels, origin.jobs)
        record = build_record(replace(scan, notes=Notes()), settings, outputs, fitted)
        record |= {
            "command": ["dtifit_psd.fit"],
            "warnings": self.warnings,
            "repairs": self.repairs,
        }
        notes, index = Notes(), origin.source.voxels.numbers
        save_fit(outputs, fitted.maps, index, scan.image, record, notes, scan.files, origin.jobs)
        for text in notes.warnings:
            warnings.warn(text, InputWarning, stacklevel=2)
        return [*(outputs.record.with_name(name) for name in record["files"]), outputs.record]
