"""Denoise a scan's fits: find the tissue, mend speckle, choose the strength, and run the method."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dtifit_psd.denoise.blocks import Threads
from dtifit_psd.denoise.field import ENTRY, ISOTROPIC, Field, Gaussian
from dtifit_psd.denoise.local import NeighbourPrior
from dtifit_psd.denoise.refitting import SAMPLE_VOXELS, Pilot, RefittingPrior
from dtifit_psd.denoise.samples import Samples
from dtifit_psd.denoise.speckle import mend_speckle
from dtifit_psd.denoise.strength import (
    MOST_TRIALS,
    Denoiser,
    NoiseModel,
    Risk,
    least_risk,
    sample_of,
)
from dtifit_psd.denoise.tgv import TotalGeneralisedVariation
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.voxel_fit import VoxelFit
from dtifit_psd.imaging.lattice import Lattice
from dtifit_psd.uncertainty.precision import typical_b

# These are chosen.
LEAST_PRECISION = 0.01  # every parameter is of order 1, so none is less certain than ±10
# MD in standard errors: a voxel is tissue by its own, or by its surroundings' mean of at most that.
SURE_DECAY, LIKELY_DECAY, TISSUE_WIDTH = 3.0, 0.7, 1.5

Bar = Callable[[str, int, str], AbstractContextManager[Callable[[int], object]]]


class Denoised(NamedTuple):
    voxels: np.ndarray  # positions among those given; the others stay as they were fitted
    posterior: Gaussian  # about those voxels
    outcome: dict[str, Any]  # for the record


def _find_tissue(fits: Gaussian, errors: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The voxels in or beside which the signal falls with b, in the order of the grid.

    Air has no tensor to recover. It would take most of the time, and mislead the strength.
    """
    usable = np.isfinite(fits.mean.sum(axis=0) + errors.sum(axis=0))
    decay = np.where(usable, fits.mean[ISOTROPIC][0] / errors[0], 0)
    decay = decay.clip(-SURE_DECAY, SURE_DECAY)
    around = lattice.local_means(decay, usable, TISSUE_WIDTH)
    tissue = np.flatnonzero(usable & ((decay >= SURE_DECAY) | (around > LIKELY_DECAY)))
    return tissue[np.lexsort(lattice.positions[:, tissue])]


def _denoiser(field: Field, design: Design, threads: Threads) -> Denoiser:
    settings = design.settings
    if settings.denoise == "local":
        return NeighbourPrior(field, threads)
    floor = settings.min_eigenvalue * typical_b(design)
    solver = settings.solver_settings if settings.constrained else None
    return TotalGeneralisedVariation(field, threads, floor, solver)


@np.errstate(all="ignore")
def denoise(
    kept: dict[str, np.ndarray],
    noise: np.ndarray,
    lattice: Lattice,
    design: Design,
    threads: Threads,
    bar: Bar,
    plain_fit: Callable[[np.ndarray], VoxelFit] | None = None,
) -> Denoised:
    """Denoise as `design.settings` ask. `noise` is in the scan's units.

    `kept` holds `unit` and `likelihood_rows` for every voxel of the lattice. Those are taken out
    of it, so that their memory is freed. `bar(label, total, unit)` opens a progress bar.
    `plain_fit` restores the fit of some voxels, for a model that `denoises_samples`.
    """
    settings, per_variance = design.settings, np.square(kept["unit"][0] / noise)
    fits = Gaussian(kept.pop("mean"), kept.pop("precision"))
    fits.precision[:] *= per_variance
    fits.precision[ENTRY.diagonal()] += LEAST_PRECISION
    errors = fits.rough_errors()
    tissue = _find_tissue(fits, errors, lattice)
    field = Field(fits, lattice, errors).part(tissue)
    del fits

    strength = settings.denoise_strength
    outcome = {
        "method": settings.denoise,
        "strength": strength,
        "strength_chosen": strength is None,
        "voxels": len(tissue),
        "speckle_mended": 0,
    }
    scores = kept.pop("scores", np.empty(0))
    if not len(tissue):
        return Denoised(tissue, field.fits, outcome)
    denoiser: Denoiser
    risk: Callable[[float], float]
    most = np.inf
    if plain_fit and design.model.spec.denoises_samples:

        def read(block: slice) -> Samples:
            return Samples.of(plain_fit(tissue[block]), noise[tissue[block]])

        sample = sample_of(field, SAMPLE_VOXELS)
        pilot = Pilot(field.part(sample), threads, plain_fit(tissue[sample]), noise[tissue[sample]])
        denoiser = RefittingPrior(field, threads, replace(pilot.likelihood, read=read))
        risk, most = pilot.risk, pilot.most_strength
    else:
        sample = sample_of(field)
        scores = scores[:, tissue[sample]] * per_variance[tissue[sample]]
        noise_model = NoiseModel.of(field.fits.part(sample), scores)  # before speckle changes it
        is_speckle = mend_speckle(field)
        outcome["speckle_mended"] = int(np.count_nonzero(is_speckle))
        few, denoiser = field.part(sample), _denoiser(field, design, threads)
        risk = Risk(
            _denoiser(few, design, threads), few.fits.mean, noise_model, ~is_speckle[sample]
        )
    if strength is None:
        with bar("Choosing the strength", MOST_TRIALS, "trial") as tick:
            strength = outcome["strength"] = min(least_risk(risk, tick), most)
    del risk
    with bar("Denoising", denoiser.most_steps, "step") as tick:
        posterior, ending = denoiser.run(strength, tick)
    return Denoised(tissue, posterior, outcome | ending)
