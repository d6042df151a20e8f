"""Weighted least squares on the log signal: a chunk's fit, before the constraint."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.chunk import Chunk
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.least_squares import LinearFit, select_voxels, weighted_fit
from dtifit_psd.fitting.samples import Observations, Stored, observe, observe_and_fit

REWEIGHTINGS = {"ols": 0, "wls": 0, "iwls": 2, "robust": 2, "nlls": 2}


class Unconstrained(NamedTuple):
    linear: LinearFit
    unit: np.ndarray  # (voxels,): the intensity that the fit counts as 1
    altered: np.ndarray  # (voxels,): a sample was dropped or replaced
    least_s0: np.ndarray | float = 0.0


def fits_in_one_pass(design: Design) -> bool:
    """Whether its settings let the kernel go straight from stored samples to the fit."""
    return design.fits_s0 and design.model.conventions.floor_signal is None


def _in_one_pass(
    chunk: Chunk, stored: Stored, sample_weights: np.ndarray | None
) -> Unconstrained | None:
    """The kernel's fit for the usual settings, or None. Its unit is NaN where a sample is."""
    design, method = chunk.design, chunk.design.settings.method
    if chunk.weights is not None or not fits_in_one_pass(design):
        return None
    options = method != "ols", REWEIGHTINGS[method], design.model.constrained_count
    fields = observe_and_fit(design.matrix, stored, *options, sample_weights)
    return None if fields is None else Unconstrained(*fields)


def _from_observations(chunk: Chunk, observations: Observations) -> Unconstrained:
    method = chunk.design.settings.method
    linear = weighted_fit(
        chunk.matrix,
        observations.log_signal,
        None if method == "ols" else observations.measured_weights,
        observations.sample_weights,
        REWEIGHTINGS[method],
        observations.least_weight,
        constrained_columns=chunk.design.model.constrained_count,
    )
    linear.coefficients[:, ~observations.usable] = np.nan
    return Unconstrained(linear, observations.unit, observations.altered, observations.least_s0)


def _refit_incomplete(chunk: Chunk, fit: Unconstrained) -> None:
    """The kernel's one pass cannot do without a sample."""
    lacks_samples = np.isnan(fit.unit)
    lacks_samples[chunk.screened.fill_voxels] = True
    if (voxels := np.flatnonzero(lacks_samples)).size:
        stored, weights = chunk.stored.take(voxels), select_voxels(chunk.sample_weights, voxels)
        refitted = _from_observations(chunk, observe(chunk.design, chunk.matrix, stored, weights))
        fit.linear.coefficients[:, voxels] = refitted.linear.coefficients
        fit.linear.operators[voxels] = refitted.linear.operators
        fit.linear.coupling[voxels] = refitted.linear.coupling
        fit.unit[voxels], fit.altered[voxels] = refitted.unit, True


def fit_unconstrained(chunk: Chunk) -> tuple[Chunk, Unconstrained]:
    """The chunk, with what was learnt of it on the way, and its fit."""
    # A fit of the samples as they are stored shows which few voxels need screening.
    fit = _in_one_pass(chunk, chunk.as_stored, None) if chunk.rates is None else None
    if fit is not None:
        chunk = replace(chunk, flawed=np.flatnonzero(fit.altered | np.isnan(fit.unit)))
    if fit is None or chunk.screened.wrapped:
        fit = _in_one_pass(chunk, chunk.stored, chunk.sample_weights)
    if fit is None:
        return chunk, _from_observations(chunk, chunk.observations)
    _refit_incomplete(chunk, fit)
    return chunk, fit
