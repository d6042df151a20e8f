"""Whether each volume is as bright as its table entry says.

The model of the log signal is linear, so the mean over voxels follows it as each voxel does, and
with almost no noise. Each check returns its finding, or None.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.robust.leave_one_out import residual_projector, sums_from, worst_first
from dtifit_psd.fitting.robust.shell_model import shell_model
from dtifit_psd.imaging.subsampling import median
from dtifit_psd.notes import Finding, Remedy, exclusion, name_volumes
from dtifit_psd.plausibility.tissue_sample import TissueSample

# Differences of the log signal, which are about the relative ones. All are chosen.
BRIGHTER_THAN_REFERENCE = 0.15
REFERENCE_SCATTER = 0.12  # drift and inflow stay within this
SHELL_MISMATCH = 0.12
LEAST_GAIN = 0.07
STEP_DEVIATIONS = 5.0
OUTLIER_LEVEL = 0.15
OUTLIER_DEVIATIONS = 6.0  # crossing fibres depart from a tensor too, but in many volumes at once
ALIGNED_SPREAD, ALIGNED_CAUTION = 0.07, 4  # a whole brain's levels spread by 0.02 to 0.05
SMOOTH_B = 3100.0  # s/mm²; above it, parallel fibres are far from any tensor
ENOUGH_VOXELS = 400
SHORTEST_RUN = 4  # volumes
MOST_SHIFT = 5  # volumes
UNEQUAL_GAIN = "as when runs of different gain are joined"


class Levels(NamedTuple):
    """One entry for each volume that can be judged."""

    level: np.ndarray  # the tissue's typical log signal
    numbers: np.ndarray  # in the image
    bvals: np.ndarray
    reference: np.ndarray
    shells: list[np.ndarray]  # positions in these arrays
    model: np.ndarray  # (volumes, columns): a tensor, and a level for each shell
    caution: float  # 1 or more: a few voxels' mean has their own noise and artefacts

    @classmethod
    def of(cls, sample: TissueSample) -> "Levels":
        table, (volumes, log_signal) = sample.table, sample.complete
        smooth = table.bvals[volumes] <= max(SMOOTH_B, 1.1 * table.bvals[~table.reference].min())
        volumes, log_signal = volumes[smooth], log_signal[smooth]
        members = (np.flatnonzero(np.isin(volumes, shell)) for shell in table.shells)
        model = shell_model(sample.design)[volumes]
        # A fault shifts every voxel, and misaligned edges only some: so take the median residual.
        residuals = residual_projector(model) @ log_signal
        typical = np.partition(residuals, residuals.shape[1] // 2)[:, residuals.shape[1] // 2]
        return cls(
            (log_signal - residuals).mean(axis=1) + typical,
            table.used[volumes],
            table.bvals[volumes],
            table.reference[volumes],
            [shell for shell in members if shell.size],
            model,
            max(1, np.sqrt(ENOUGH_VOXELS / log_signal.shape[1])),
        )


def _misfit_allowance(level: np.ndarray) -> float:
    """Where fibres are aligned, a shell's levels vary, and a tensor misses them in places."""
    return ALIGNED_CAUTION if len(level) and level.std() > ALIGNED_SPREAD else 1


def _percent(log_ratio: float) -> str:
    return f"{abs(np.expm1(log_ratio)):.0%} {'brighter' if log_ratio > 0 else 'darker'}"


def _outlying_weighted(levels: Levels) -> dict[int, float]:
    """The weighted volumes that the others do not predict, by position, and by how much."""
    candidates = np.flatnonzero(~levels.reference)
    projector = residual_projector(levels.model[candidates])
    search = worst_first(levels.level[candidates], projector, lambda _, spare: spare > 0.1)
    outliers: dict[int, float] = {}
    while len(outliers) < len(candidates) / 3 and projector.trace() > 2.5:
        worst, deviation, projector = next(search, (0, 0.0, projector))
        if abs(deviation) < OUTLIER_LEVEL * levels.caution:
            break
        outliers[int(candidates[worst])] = deviation
    freedom, remaining = np.zeros((2, len(levels.level)))
    freedom[candidates] = projector.diagonal()
    remaining[candidates] = projector @ levels.level[candidates]
    scatter, at_floor = np.zeros(len(levels.level)), np.zeros(len(levels.level), bool)
    for shell in levels.shells:  # a tensor's misfit grows with b
        pooled = shell if freedom[shell].sum() > 2 else candidates
        scatter[shell] = np.sqrt(np.sum(remaining[pooled] ** 2) / max(freedom[pooled].sum(), 1))
        scatter[shell] *= _misfit_allowance(levels.level[[n for n in shell if n not in outliers]])
        # Along parallel fibres the noise floor lifts the darkest volumes above any tensor.
        at_floor[shell] = levels.level[shell] < median(levels.level[shell]) - OUTLIER_LEVEL
    return {
        at: by
        for at, by in outliers.items()
        if abs(by) > OUTLIER_DEVIATIONS * scatter[at] and not (by > 0 and at_floor[at])
    }


def _shift(levels: Levels) -> str:
    """Words for a shift of the table that would put every reference on a brightest volume."""
    brightest = np.zeros(len(levels.level), bool)
    brightest[np.argsort(-levels.level)[: levels.reference.sum()]] = True
    for steps in range(1, MOST_SHIFT + 1):
        for way, word in ((1, "early"), (-1, "late")):
            if np.array_equal(np.roll(levels.reference, way * steps), brightest):
                return f", as if its entries came {steps} too {word}"
    return ""


def misplaced_references(levels: Levels) -> Finding | None:
    """Volumes listed as weighted that look like references, and the reverse."""
    level, reference = levels.level, levels.reference
    if reference.all() or not reference.any():
        return None
    brightest = level[reference].max()
    lowest_shell = median(level[levels.shells[1]])
    bright = ~reference & (level > brightest + BRIGHTER_THAN_REFERENCE)
    for position, deviation in _outlying_weighted(levels).items():
        bright[position] |= deviation > 0 and level[position] > brightest - REFERENCE_SCATTER
    top = max(brightest, level[bright].max(initial=-np.inf))
    dark = reference & (top - level > max(0.7 * (top - lowest_shell), 2 * REFERENCE_SCATTER))

    found = []
    if bright.any():
        found.append(f"weighted {name_volumes(levels.numbers[bright])} as bright as a reference")
    if dark.any():
        found.append(f"reference {name_volumes(levels.numbers[dark])} as dark as a weighted volume")
    if not found:
        return None
    return Finding.of_scan(
        "misplaced-references",
        f"the brightness contradicts the table{_shift(levels)}: the image has "
        f"{', and '.join(found)}. Check that the table lists the volumes in the image's order",
    )


def gain_step(levels: Levels) -> Finding | None:
    """Runs that were scaled differently and then joined."""
    count = len(levels.level)
    projector = residual_projector(levels.model)
    residual = projector @ levels.level
    starts = np.arange(SHORTEST_RUN, count - SHORTEST_RUN + 1)
    if not starts.size or projector.trace() < 3.5:
        return None
    size = np.maximum(projector.of_steps()[starts], 0.1)  # what the model leaves of each step
    gain = sums_from(residual)[starts] / size
    explained = gain**2 * size
    # Within a shell of its own a step may lie anywhere, and a run starts with its references.
    opens_run = levels.reference[starts] & ~levels.reference[starts - 1]
    best = np.argmax(explained * np.where(opens_run, 1.1, 1))
    left = residual @ residual - explained[best]
    corrected = levels.level - gain[best] * (np.arange(count) >= starts[best])
    needed = STEP_DEVIATIONS * max(_misfit_allowance(corrected[shell]) for shell in levels.shells)
    is_significant = explained[best] > needed**2 * left / (projector.trace() - 1)
    if (
        abs(gain[best]) < LEAST_GAIN * levels.caution
        or explained[best] < 2 * left
        or not is_significant
    ):
        return None
    return Finding.of_scan(
        "unequal-gain",
        f"volumes {levels.numbers[starts[best]]} to {levels.numbers[-1]} are "
        f"{_percent(gain[best])} than those before them predict, {UNEQUAL_GAIN}. "
        "Scale each run by its own references before joining them",
    )


def unequal_references(levels: Levels) -> Finding | None:
    references = np.flatnonzero(levels.reference)
    if len(references) < 2:
        return None
    level = levels.level[references]
    # References differ in b too, and free water loses 0.3% for each s/mm².
    allowed = REFERENCE_SCATTER * levels.caution + 3e-3 * np.ptp(levels.bvals[references])
    deviation = level - np.sort(level)[len(level) // 2]
    odd = np.abs(deviation) > allowed
    if not odd.any():
        return None
    return Finding.of_scan(
        "unequal-gain",
        f"the references differ in brightness: {name_volumes(levels.numbers[references[odd]])} "
        f"up to {_percent(deviation[np.abs(deviation).argmax()])} than the rest, "
        f"{UNEQUAL_GAIN}",
        Remedy("scale each run by its own references"),
        Remedy("use --exclude", "--exclude"),
    )


def misordered_shells(levels: Levels) -> Finding | None:
    """In any mixture of tissue the log signal falls with b, and ever more slowly."""
    shells = [s for s in levels.shells if len(s) >= 6 or levels.reference[s].all()]
    b = [levels.bvals[shell].mean() for shell in shells]
    level = [levels.level[shell].mean() for shell in shells]
    for n in range(1, len(shells)):
        rise, too_dark = level[n] - level[n - 1], 0.0
        if n > 1 and b[n - 1] - b[0] > 0.2 * b[n]:
            too_dark = level[0] + (level[n - 1] - level[0]) * (b[n] - b[0]) / (b[n - 1] - b[0])
            too_dark -= level[n] + SHELL_MISMATCH * b[n] / b[n - 1] / 2
        if rise > SHELL_MISMATCH / 2 or too_dark > SHELL_MISMATCH / 2:
            return Finding.of_scan(
                "misordered-shells",
                f"the shell at b={b[n]:.0f} ({name_volumes(levels.numbers[shells[n]])}) is too "
                f"{'bright' if rise > 0 else 'dark'} beside the one at b={b[n - 1]:.0f} for any "
                "tissue. Check the b-values, and that the shells have the same gain and echo time",
            )
    return None


def outlying_volumes(levels: Levels) -> Finding | None:
    if not (outliers := _outlying_weighted(levels)):
        return None
    numbers = levels.numbers[sorted(outliers)]
    return Finding.of_scan(
        "outlying-brightness",
        f"the brightness of {name_volumes(numbers)} contradicts the table: up to "
        f"{_percent(max(outliers.values(), key=abs))} than the other volumes predict",
        Remedy("check the table's order"),
        exclusion(numbers),
    )
