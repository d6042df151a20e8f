"""`dtifit_psd.fit`: the command's checks and fitting path, on arrays, images or files."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dtifit_psd.errors import InputError, InputWarning, SettingError
from dtifit_psd.fitting.maps import Orientation
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.shells import REFERENCE_B
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.chunks import Job
from dtifit_psd.pipeline.run import fit_and_check, prepare_notes
from dtifit_psd.pipeline.statistics import count_voxels
from dtifit_psd.result import FitResult, Origin, first_maps
from dtifit_psd.sources import Arguments, open_source

__all__ = ["FitResult", "fit"]

WHOLE_MATRIX = tuple((row, column) for row in range(3) for column in range(3))


def _several(values: Any) -> tuple[Any, ...]:
    """One value, or any iterable of them."""
    if isinstance(values, Iterable) and not isinstance(values, str | np.ndarray):
        values = list(values)
    return () if values is None else tuple(np.ravel(values).tolist())


def _volume_numbers(exclude: Any) -> tuple[int, ...]:
    numbers = _several(exclude)
    if numbers and isinstance(numbers[0], bool):
        raise InputError(
            "exclude holds True or False. Give volume numbers: np.flatnonzero(exclude)."
        )
    return numbers


def _is_dipy_table(bvals: Any) -> bool:
    return hasattr(bvals, "bvecs")


def fit(
    data: Any,
    bvals: Any = None,
    bvecs: Any = None,
    mask: Any = None,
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
    weights: Any = None,
    grad_dev: Any = None,
    jobs: int = 1,
    b0_threshold: float | None = None,
    model: str = FitSettings.model,
    kurtosis_bound: str = FitSettings.kurtosis_bound,
    denoise: str | None = None,
    denoise_strength: float | None = None,
    grad: str | PathLike[str] | None = None,
    voxel_size: ArrayLike | None = None,
    align: bool = False,
    phase_axis: str | None = None,
    reversed: Any = None,
    regions: Any = None,
    region_names: str | PathLike[str] | None = None,
    noise_floor: str = FitSettings.noise_floor,
) -> FitResult:
    """Fit a positive definite tensor to every voxel of `data`.

    `data` is an array whose last axis is the volumes, a nibabel image, a path, or a list of images
    or paths to join. `bvals` is (N,) and `bvecs` is (N, 3) or (3, N), as arrays or files; or
    `bvals` is a DIPY GradientTable, which the mask may follow at once. A file's own tables are
    found as the command finds them.

    `mask` has the data's leading shape or is "auto", `weights` has its whole shape or (N,), and
    `grad_dev` is (..., 9); these, `reversed` and `regions` may be arrays, images or paths.
    `voxel_size`, in mm, tells alignment, denoising and the automatic mask the spacing of an array.
    The other arguments are the options of `dtifit-psd fit`. Bad input raises `InputError`, and
    doubtful input gives an `InputWarning`.
    """
    if _is_dipy_table(bvals):
        if bvecs is not None and mask is not None:
            raise InputError("A GradientTable has its own bvecs. Give only the mask after it.")
        if bvecs is not None:  # the mask, in the place after the table
            bvecs, mask = None, bvecs
        if b0_threshold is None and getattr(bvals, "b0_threshold", 0) > REFERENCE_B:
            b0_threshold = float(bvals.b0_threshold)
    settings = FitSettings(
        method=method,
        s0=s0,
        solver=solver,
        gamma=gamma,
        sigma=sigma,
        tol=tol,
        max_iter=max_iter,
        min_eigenvalue=min_eigenvalue,
        model=model,
        kurtosis_bound=kurtosis_bound,
        denoise=denoise,
        denoise_strength=denoise_strength,
        noise_floor=noise_floor,
        align=align or reversed is not None,
        phase_axis=phase_axis,
    )
    options = TableOptions(
        bmax,
        _several(shells),
        _volume_numbers(exclude),
        b_units,
        bvec_norm,
        _several(flip),
        b0_threshold,
    )
    if jobs < 1:
        raise SettingError(f"jobs is {jobs}. It must be at least 1.")

    notes = Notes()
    given = Arguments(
        data,
        bvals,
        bvecs,
        grad,
        mask,
        weights,
        grad_dev,
        voxel_size,
        reversed,
        regions,
        region_names,
    )
    prepare_notes(notes, settings)
    source = open_source(given, options, settings, jobs, notes)
    job = Job(
        build_design(source.table, settings),
        maps=first_maps(model, method),
        masked=source.masked,
        orientation=Orientation(order=WHOLE_MATRIX),
        float_type=np.float64,
        slice_sums=("outliers",) if method == "robust" else (),
        keep=frozenset({"parameters", "outlier_probability"}),
    )
    fitted = fit_and_check(job, source.voxels, source.name, notes, jobs)
    count_voxels(fitted, source.name, notes)
    for text in notes.warnings:
        warnings.warn(text, InputWarning, stacklevel=2)
    return FitResult.of(Origin(source, settings, job, jobs, replace(fitted, maps={})), fitted)
