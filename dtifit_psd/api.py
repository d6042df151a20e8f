"""`dtifit_psd.fit`: the command's checks and fitting path, on arrays."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dtifit_psd.errors import InputError, InputWarning, NothingFitted, SettingError
from dtifit_psd.kernel import library
from dtifit_psd.model.design import build_design
from dtifit_psd.model.gradients import RawTable, interpret
from dtifit_psd.model.maps import Orientation
from dtifit_psd.model.samples import check_weights
from dtifit_psd.model.settings import FitSettings, TableOptions
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.chunks import Job, Voxels
from dtifit_psd.pipeline.parallel import fit_in_chunks
from dtifit_psd.pipeline.statistics import count_voxels
from dtifit_psd.plausibility.review import review
from dtifit_psd.solver.checks import real_array

SCALARS = {"fa": "FA", "md": "MD", "ad": "AD", "rd": "RD", "mode": "MO", "s0": "S0"}
SCALARS |= {name: name for name in ("iterations", "status", "gap")}
VALUES, VECTORS = ("L1", "L2", "L3"), ("V1", "V2", "V3")


@dataclass(frozen=True, repr=False)
class FitResult:
    """Arrays with the data's leading shape, zero outside the mask; mm²/s, in the bvec frame."""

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


def _raw_table(bvals: Any, bvecs: ArrayLike | None) -> RawTable:
    if hasattr(bvals, "bvecs") and bvecs is None:
        shapes = getattr(bvals, "btens", None)
        if shapes is not None and (np.linalg.matrix_rank(shapes, rtol=1e-3) > 1).any():
            raise InputError(
                "The GradientTable has planar or spherical b-tensors. Only linear encoding is "
                "fitted: select those volumes."
            )
        bvals, bvecs = bvals.bvals, bvals.bvecs
    if bvecs is None:
        raise InputError("bvecs is missing. Give bvals and bvecs, or one DIPY GradientTable.")
    return RawTable(real_array("bvals", bvals), real_array("bvecs", bvecs))


def _matching(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """The array, without trailing singleton axes; one value a volume may serve every voxel."""
    array = real_array(name, values)
    if name != "mask" and array.shape == shape[-1:]:
        return np.broadcast_to(array, shape)
    if array.shape[: len(shape)] != shape or array.size != np.prod(shape):
        raise InputError(f"{name} has shape {array.shape}. For this data it must be {shape}.")
    return array.reshape(shape)


def _several(values: Any) -> tuple[Any, ...]:
    return () if values is None else tuple(np.atleast_1d(values).tolist())


def fit(
    data: ArrayLike,
    bvals: Any,
    bvecs: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    method: str = FitSettings.method,
    s0: str = FitSettings.s0,
    solver: str = FitSettings.solver,
    gamma: float = FitSettings.gamma,
    sigma: float | None = None,
    tol: float = FitSettings.tol,
    max_iter: int = FitSettings.max_iter,
    min_eigenvalue: float = FitSettings.min_eigenvalue,
    bmax: float | None = None,
    shells: Iterable[float] | None = None,
    exclude: Iterable[int] | None = None,
    b_units: str | None = None,
    bvec_norm: str | None = None,
    flip: str | Iterable[str] | None = None,
    weights: ArrayLike | None = None,
    grad_dev: ArrayLike | None = None,
    jobs: int = 1,
    b0_threshold: float | None = None,
    model: str = FitSettings.model,
    kurtosis_bound: str = FitSettings.kurtosis_bound,
    denoise: str | None = None,
    denoise_strength: float | None = None,
) -> FitResult:
    """Fit a positive definite tensor to every voxel of `data`, whose last axis is the volumes.

    `bvals` is (N,) and `bvecs` is (N, 3) or (3, N); or `bvals` is a DIPY GradientTable. `mask` has
    the data's leading shape, `weights` its whole shape or (N,), and `grad_dev` is (..., 9). The
    other arguments are the options of `dtifit-psd fit`. Bad input raises `InputError`, and
    doubtful input gives an `InputWarning`.
    """
    settings = FitSettings(
        method,
        s0,
        solver,
        gamma,
        sigma,
        tol,
        max_iter,
        min_eigenvalue,
        model=model,
        kurtosis_bound=kurtosis_bound,
        denoise=denoise,
        denoise_strength=denoise_strength,
    )
    options = TableOptions(
        bmax, _several(shells), _several(exclude), b_units, bvec_norm, _several(flip), b0_threshold
    )
    if jobs < 1:
        raise SettingError(f"jobs is {jobs}. It must be at least 1.")
    signal, notes = np.atleast_1d(real_array("data", data)), Notes()
    space = signal.shape[:-1]
    table = interpret(_raw_table(bvals, bvecs), signal.shape[-1], options, notes, model=model)
    library.warn_if_missing(notes)

    inside = (signal > 0).any(axis=-1) if mask is None else _matching("mask", mask, space) > 0
    if not inside.any():
        cause = "data has no signal" if mask is None else "mask is empty"
        raise NothingFitted(f"{cause}: 0 of {inside.size:,} voxels are above zero. Check it.")
    # Voxels are taken in a file's order, first axis fastest, so the command gives the same results.
    inside = inside.T
    used = slice(None) if len(table.used) == table.volumes else table.used
    prior = field = None
    if weights is not None:
        prior = _matching("weights", weights, signal.shape).T[:, inside][used]
        check_weights(prior, "weights")
    if grad_dev is not None:
        field = _matching("grad_dev", grad_dev, (*space, 9)).T[:, inside]
    voxels = Voxels(signal.T[:, inside][used], np.flatnonzero(inside), prior, field, space)

    job = Job(
        build_design(table, settings),
        maps=("tensor", *VALUES, *VECTORS, *SCALARS.values(), *["outliers"] * (method == "robust")),
        masked=mask is not None,
        orientation=Orientation(order=tuple(np.ndindex(3, 3))),  # type: ignore[arg-type]
        float_type=np.float64,
    )
    fitted = fit_in_chunks(job, voxels, jobs)
    review(job.design, fitted.census, len(voxels), "data", notes)
    count_voxels(fitted, "data", notes)
    for text in notes.warnings:
        warnings.warn(text, InputWarning, stacklevel=2)

    def spread(names: Iterable[str], *shape: int) -> np.ndarray:
        rows = np.stack([fitted.maps[name] for name in names])
        array = np.zeros((*space, *shape), rows.dtype, order="F")
        array.T[..., inside] = rows.reshape(*shape, -1)
        return array

    return FitResult(
        tensor=spread(["tensor"], 3, 3),
        evals=spread(VALUES, 3),
        evecs=spread(VECTORS, 3, 3),
        **{attribute: spread([name]) for attribute, name in SCALARS.items()},
        outliers=spread(["outliers"], len(table.used)) > 0 if method == "robust" else None,
        volumes_used=table.used,
        warnings=notes.warnings,
        repairs=notes.repairs,
    )
