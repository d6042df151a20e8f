"""Whether each volume is as bright as its table entry says.

The model of the log signal is linear, so the mean over voxels follows it as each voxel does, and
with almost no noise. Each check returns its finding, or None.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.diffusivities import FREE_WATER
from dtifit_psd.fitting.robust.leave_one_out import residual_projector, worst_first
from dtifit_psd.fitting.robust.shell_model import shell_model
from dtifit_psd.imaging.subsampling import median
from dtifit_psd.notes import Finding, Remedy, exclusion, name_volumes
from dtifit_psd.plausibility.tissue_sample import TissueSample

# Differences of the log signal, which are about the relative ones. All are chosen.
BRIGHTER_THAN_REFERENCE = 0.15
REFERENCE_SCATTER = 0.12  # drift and inflow stay within this
SHELL_MISMATCH = 0.12
OUTLIER_LEVEL = 0.15
OUTLIER_DEVIATIONS = 6.0  # crossing fibres depart from a tensor too, but in many volumes at once
ALIGNED_SPREAD, ALIGNED_CAUTION = 0.07, 4  # a whole brain's levels spread by 0.02 to 0.05
# Blood's signal is gone by about b = 200 s/mm². These are a well perfused kidney's or liver's.
PERFUSION_B, PERFUSED_LOSS, PSEUDO_DIFFUSIVITY = 200.0, 0.4, 0.04
SAME_B = 10.0  # s/mm²
ENOUGH_VOXELS = 400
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
        lowest = table.bvals[~table.reference].min()
        smooth = table.bvals[volumes] <= max(sample.smooth_b, 1.1 * lowest)
        volumes, log_signal = volumes[smooth], log_signal[smooth]
        members = (np.flatnonzero(np.isin(volumes, shell)) for shell in table.shells)
        model = np.hstack([_perfusion_levels(table.bvals), shell_model(sample.design)])[volumes]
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


def _perfusion_levels(bvals: np.ndarray) -> np.ndarray:
    """A column for each low b-value where there are several, as perfusion sets them far apart."""
    low = bvals <= PERFUSION_B
    if not low.any() or np.ptp(bvals[low]) < SAME_B:
        return np.zeros((len(bvals), 0))
    steps = np.where(low, np.rint(2 * bvals / SAME_B), -1)
    return (steps[:, None] == sorted(set(steps[low]))).astype(float)


def _most_loss(extra_b: np.ndarray) -> np.ndarray:
    """The most that a reference's log signal can fall for so much more b, in blood and water."""
    extra_b = np.maximum(extra_b, 0)
    return FREE_WATER * extra_b - PERFUSED_LOSS * np.expm1(-PSEUDO_DIFFUSIVITY * extra_b)


def misfit_allowance(level: np.ndarray) -> float:
    """Where fibres are aligned, a shell's levels vary, and a tensor misses them in places."""
    return ALIGNED_CAUTION if len(level) and level.std() > ALIGNED_SPREAD else 1


def name_change(log_ratio: float) -> str:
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
        scatter[shell] *= misfit_allowance(levels.level[[n for n in shell if n not in outliers]])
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
    unexplained = 2 * REFERENCE_SCATTER + _most_loss(levels.bvals - levels.bvals.min())
    dark = reference & (top - level > np.maximum(0.7 * (top - lowest_shell), unexplained))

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


def unequal_references(levels: Levels) -> Finding | None:
    references = np.flatnonzero(levels.reference)
    if len(references) < 2:
        return None
    level, b = levels.level[references], levels.bvals[references]
    typical = np.argsort(level)[len(level) // 2]
    deviation = level - level[typical]
    allowed = REFERENCE_SCATTER * levels.caution + _most_loss(np.sign(deviation) * (b[typical] - b))
    odd = np.abs(deviation) > allowed
    if not odd.any():
        return None
    return Finding.of_scan(
        "unequal-gain",
        f"the references differ in brightness: {name_volumes(levels.numbers[references[odd]])} "
        f"up to {name_change(deviation[np.abs(deviation).argmax()])} than the rest, "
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
        f"{name_change(max(outliers.values(), key=abs))} than the other volumes predict",
        Remedy("check the table's order"),
        exclusion(numbers),
    )
