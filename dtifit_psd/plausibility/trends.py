"""Changes of brightness, over many volumes, that the table does not list.

A step in gain, a drift, and several shells listed as one are each a few more columns in the model
of the volumes' levels. They resemble one another, so they compete, and only the best is named.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.robust.leave_one_out import residual_projector, sums_from
from dtifit_psd.notes import Finding, Remedy, name_volumes
from dtifit_psd.plausibility.brightness import UNEQUAL_GAIN, Levels, misfit_allowance, name_change

# Differences of the log signal, which are about the relative ones. All are chosen.
LEAST_GAIN = 0.07
# A drift of a tenth of the decay biases MD by a twentieth, where the references come first.
DRIFT_OF_DECAY, LEAST_DRIFT = 0.1, 0.04
SHELL_GAP = 0.1
STEP_DEVIATIONS = 5.0
SHORTEST_RUN, SMALLEST_SHELL = 4, 6  # volumes
CLEARLY_BETTER = 1.5  # the ratio of residuals by which a freer explanation must win
LEAST_FREEDOM = 2.5
CHECK_B = Remedy("compare the b-values with the protocol")


class _Explanation(NamedTuple):
    left: float  # the sum of squares that it leaves, with any handicap
    finding: Finding | None  # None if it is too small or too unsure to name


class _Misfit:
    """What the model leaves of the levels, and what further columns make of that."""

    def __init__(self, levels: Levels) -> None:
        self.levels, self.projector = levels, residual_projector(levels.model)
        self.residual = self.projector @ levels.level
        self.total = float(self.residual @ self.residual)
        self.freedom = self.projector.trace()

    def fit(self, columns: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """The change that `columns` give each volume, the squares left, and whether it is sure."""
        novel = self.projector @ columns
        # The ridge holds back a column that the model all but contains.
        sizes = np.linalg.solve(
            novel.T @ novel + 1e-4 * np.eye(novel.shape[1]), novel.T @ self.residual
        )
        change, left = columns @ sizes, float(np.sum((self.residual - novel @ sizes) ** 2))
        corrected, freedom = self.levels.level - change, self.freedom - len(sizes)
        needed = STEP_DEVIATIONS * max(misfit_allowance(corrected[s]) for s in self.levels.shells)
        explained = self.total - left
        is_sure = freedom > LEAST_FREEDOM and explained > needed**2 * len(sizes) * left / freedom
        return change, left, is_sure and np.linalg.norm(novel, axis=0).min() ** 2 > 0.1

    def best_step(self, among: np.ndarray) -> np.ndarray:
        """Those of the volumes `among` that follow the likeliest step in their level."""

        def from_each_start(values: np.ndarray) -> np.ndarray:
            return sums_from((values.T * among).T)[starts]

        reference = self.levels.reference
        starts = np.arange(SHORTEST_RUN, len(among) - SHORTEST_RUN + 1)
        fitted = from_each_start(self.projector.basis)
        size = from_each_start(among) - np.vecdot(fitted, fitted)
        explained = from_each_start(self.residual) ** 2 / np.maximum(size, 0.1)
        # Within a shell of its own a step may lie anywhere, and a run starts with its references.
        opens_run = reference[starts] & ~reference[starts - 1]
        start = starts[np.argmax(explained * np.where(opens_run, 1.1, 1))]
        return among & (np.arange(len(among)) >= start)

    def step(self, later: np.ndarray) -> tuple[float, float, bool]:
        """As `fit`, for one level more in the volumes `later`."""
        change, left, is_sure = self.fit(later[:, None].astype(float))
        gain = float(change[later.argmax()])
        is_large = abs(gain) >= LEAST_GAIN * self.levels.caution
        return gain, left, is_sure and is_large and self.total >= 3 * left


def _gain_step(misfit: _Misfit) -> _Explanation:
    """Runs that were scaled differently and then joined."""
    levels = misfit.levels
    later = misfit.best_step(np.ones(len(levels.level), bool))
    gain, left, is_sure = misfit.step(later)
    remedies = [Remedy("scale each run by its own references before joining them")]
    cause = UNEQUAL_GAIN
    if not (levels.reference[later].any() and levels.reference[~later].any()):
        cause = f"{cause}, or two shells are listed as one; no reference shows which"
        remedies.insert(0, CHECK_B)
    text = (
        f"volumes {levels.numbers[later][0]} to {levels.numbers[-1]} are {name_change(gain)} than "
        f"those before them predict, {cause}"
    )
    return _Explanation(left, Finding.of_scan("unequal-gain", text, *remedies) if is_sure else None)


def _drifts(misfit: _Misfit) -> Iterator[_Explanation]:
    """A steady change, and one that levels off or gathers pace."""
    levels = misfit.levels
    time = (levels.numbers - levels.numbers[0]) / np.ptp(levels.numbers)
    decay = np.ptp([levels.level[shell].mean() for shell in levels.shells])
    least = np.clip(DRIFT_OF_DECAY * decay, LEAST_DRIFT, LEAST_GAIN) * levels.caution
    for columns, handicap in ((time[:, None], 1.0), (np.c_[time, time**2], CLEARLY_BETTER)):
        change, left, is_sure = misfit.fit(columns)
        drift = change[np.abs(change).argmax()]
        finding = Finding.of_scan(
            "drift",
            f"the signal drifts during the scan, and becomes {name_change(drift)} than at its "
            "start, which biases MD and FA",
            Remedy("divide each volume by that trend before fitting"),
        )
        is_sure &= abs(drift) >= least and misfit.total >= 2 * left
        yield _Explanation(handicap * left, finding if is_sure else None)


def _merged_shells(levels: Levels, volumes: np.ndarray, change: float) -> Finding:
    return Finding.of_scan(
        "merged-shells",
        f"{name_volumes(levels.numbers[volumes])} are {name_change(change)} than others with the "
        f"same b-value, {levels.bvals[volumes].mean():.0f}, and the references do not show it. "
        "Several shells seem to be listed as one",
        CHECK_B,
    )


def _hidden_shells(misfit: _Misfit) -> Iterator[_Explanation]:
    """A shell whose volumes fall into groups, one after the other or interleaved."""
    levels = misfit.levels
    for shell in levels.shells:
        if levels.reference[shell].any() or len(shell) < 2 * SMALLEST_SHELL:
            continue
        in_shell = np.isin(np.arange(len(levels.level)), shell)
        later = misfit.best_step(in_shell)
        gain, left, is_sure = misfit.step(later)
        if is_sure and SMALLEST_SHELL <= later.sum() <= len(shell) - SMALLEST_SHELL:
            yield _Explanation(CLEARLY_BETTER * left, _merged_shells(levels, later, gain))
        # Aligned fibres hide the gaps in the levels, and a tensor can absorb part of them.
        for values in (levels.level, misfit.residual):
            order = shell[np.argsort(-values[shell])]
            gaps = np.flatnonzero(-np.diff(values[order]) > SHELL_GAP * levels.caution)
            groups = np.split(order, gaps + 1)
            shells = [group for group in groups if len(group) >= SMALLEST_SHELL]
            if len(shells) < 2:
                continue
            others = [group for group in groups if group is not shells[0]]
            columns = np.column_stack([np.isin(np.arange(len(values)), g) for g in others])
            change, left, is_sure = misfit.fit(columns.astype(float))
            # Any scatter that is cut in two at its middle loses two thirds of its squares.
            if is_sure and misfit.total >= 6 * left:
                finding = _merged_shells(levels, np.sort(shells[-1]), change[shells[-1][0]])
                yield _Explanation(CLEARLY_BETTER * left, finding)


def unlisted_change(levels: Levels) -> Finding | None:
    misfit = _Misfit(levels)
    if len(levels.level) < 2 * SHORTEST_RUN or misfit.freedom <= LEAST_FREEDOM + 1:
        return None
    explanations = _gain_step(misfit), *_drifts(misfit), *_hidden_shells(misfit)
    return min(explanations, key=lambda found: found.left).finding
