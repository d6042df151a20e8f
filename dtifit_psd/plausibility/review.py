"""Warn of what the samples say against their table or their file, once they have been read."""

from collections import Counter

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.diffusivities import TISSUE_MD
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.imaging.subsampling import median
from dtifit_psd.imaging.tissue import TISSUE_SHARE
from dtifit_psd.notes import Finding, Notes, Remedy, name_count, name_volumes
from dtifit_psd.plausibility import brightness, contrast, magnitude, trends
from dtifit_psd.plausibility.summary import SampleSummary
from dtifit_psd.plausibility.tissue_sample import TissueSample

# All are chosen.
LEAST_VOXELS = 16  # fewer cannot speak for a scan
LEAST_FALL = 0.03  # of the log signal, from the references to the highest shell
MOSTLY = 0.5
EMPTY_VOLUME = 0.3  # of the tissue
NOTABLE_SHARE = 0.005  # of the voxels; real brains have a few lost or clipped at their edge


def review(
    design: Design,
    summary: SampleSummary,
    voxels: int,
    name: str,
    notes: Notes,
    gains_differ: bool = False,
) -> None:
    """Warn of what the `summary` of so many fitted `voxels` shows. `name` is the image's.

    With `gains_differ`, the user has been told that the runs differ in gain, and is not told again.
    Raises InputError if the b-values' units were guessed, and the signal contradicts the guess.
    """
    signal = np.concatenate(summary.subsample, axis=1)
    is_enough = signal.shape[1] >= LEAST_VOXELS
    mended = design.model.conventions.mends_samples
    with np.errstate(all="ignore"):
        if is_enough and (mended or not summary.counts["wrapped"]):
            summary.finding = magnitude.phase_image(design, signal, summary.counts["wrapped"] > 0)
        if summary.finding:  # it explains whatever else the checks would find
            notes.add(summary.finding._replace(subject=name))
            return
        sample = TissueSample(design, signal) if signal.size else None
        design.model.check_decay(design.table, sample.diffusivity if sample else None, notes)
        warn_of_stored_values(summary.counts, voxels, mended, name, notes)
        _warn_of_padding(summary, sample, voxels, name, notes)
        if not (sample and (is_enough or design.table.guessed_units)):
            return
        was_fill = summary.filled >= EMPTY_VOLUME * len(sample)
        warn_of_empty_volumes(sample.missing_share * was_fill, sample.table, name, notes)
        if real_valued := magnitude.negative_samples(design, signal):
            notes.add(real_valued._replace(subject=name))
        # One fault sets off several checks, so only the most specific speaks.
        summary.finding = _contradiction(sample) or _unlike_tissue(sample)
    if summary.finding and not (gains_differ and summary.finding.code == "unequal-gain"):
        notes.add(summary.finding._replace(subject=name))


def _voxels_have(count: int, kind: str = "") -> str:
    return name_count(count, f"{kind}voxel has", f"{kind}voxels have")


def warn_of_stored_values(
    counts: Counter[str], voxels: int, mended: bool, name: str, notes: Notes
) -> None:
    """`counts` are a `SampleSummary`'s, over so many `voxels`."""
    if counts["wrapped"]:
        outcome = "They were restored" if mended else "Convert it again as float32"
        text = (
            f"{_voxels_have(counts['wrapped'])} large negative samples, which mark integer "
            f"wrap-around: unsigned values stored as signed. {outcome}"
        )
        notes.about_scan("wrapped", name, text, repaired=True)
    if counts["wrapped_negative"]:
        text = (
            f"{_voxels_have(counts['wrapped_negative'], 'dim ')} a weighted sample near the "
            "largest integer, which marks wrap-around: negative values stored as unsigned. Their "
            "maps are wrong; repeat the preprocessing with float32 output"
        )
        notes.about_scan("wrapped-negative", name, text)
    if counts["clipped"] > NOTABLE_SHARE * voxels:
        text = (
            f"{_voxels_have(counts['clipped'])} samples clipped at the largest integer, "
            "so their MD is too low. Convert or preprocess it again as float32"
        )
        notes.about_scan("clipped", name, text)


def _warn_of_padding(
    summary: SampleSummary, sample: TissueSample | None, voxels: int, name: str, notes: Notes
) -> None:
    # Air has zeros too, which pass for padding once its few counts are no longer whole numbers.
    dimmest = TISSUE_SHARE * median(mean_of_present(sample.signal)) if sample else 0
    lost = sum(np.count_nonzero(peaks >= dimmest) for peaks in summary.padded_peaks)
    if lost > NOTABLE_SHARE * voxels:
        text = (
            f"{_voxels_have(int(lost), 'bright ')} zeros that look like the padding left by "
            "resampling, and too few other samples to give a tensor. Mask out those in the "
            "`implausible` map, and those with status 16"
        )
        notes.about_scan("padding", name, text)


def warn_of_empty_volumes(
    shares: np.ndarray, table: GradientTable, name: str, notes: Notes
) -> None:
    """`shares` of the tissue were dropped as fill, in each volume."""
    if (empty := shares > EMPTY_VOLUME).any():
        text = (
            f"up to {shares.max():.0%} of the tissue is zero in "
            f"{name_volumes(table.used[empty])}; those samples were dropped"
        )
        notes.about_scan("empty-volumes", name, text)


def _contradiction(sample: TissueSample) -> Finding | None:
    volumes, log_signal = sample.complete
    if log_signal.shape[1] < LEAST_VOXELS or len(volumes) < 7:
        return None
    levels = brightness.Levels.of(sample)
    return (
        contrast.repeated_volumes(sample)
        or trends.unlisted_change(levels)
        or brightness.misplaced_references(levels)
        or brightness.unequal_references(levels)
        or brightness.misordered_shells(levels)
        or brightness.outlying_volumes(levels)
        or contrast.shuffled_directions(sample)
    )


def _unlike_tissue(sample: TissueSample) -> Finding | None:
    table, fitted = sample.table, sample.tensors
    if not fitted.size:
        return None
    md = median(tensors.trace(fitted)) / 3
    if md * np.ptp(table.bvals) < LEAST_FALL:
        return Finding.of_scan(
            "no-decay",
            "the signal does not fall with b in most of the tissue, so the maps mean nothing. "
            "Check that this is the original diffusion series, with its own table",
        )
    if not TISSUE_MD[0] <= md <= TISSUE_MD[1]:
        found = f"a median MD of {md:.2g} mm2/s, where tissue has about 0.0007"
        if table.guessed_units:
            raise InputError(
                f"{table.name}: read as {table.guessed_units}, the b-values give {found}",
                Remedy("correct them to s/mm2"),
                Remedy("insist on their units with --b-units", "--b-units"),
            )
        remedy = Remedy("check their units, and the image's scaling")
        return Finding.of_scan("implausible-md", f"the b-values give {found}", remedy)
    if (share := 1 - tensors.is_definite(fitted).mean()) > MOSTLY and len(sample) >= LEAST_VOXELS:
        return Finding.of_scan(
            "mostly-indefinite",
            f"{share:.0%} of the tissue has a negative eigenvalue before the constraint, so FA is "
            "far too high. Check the table and the volumes' alignment; otherwise noise dominates",
        )
    return None
