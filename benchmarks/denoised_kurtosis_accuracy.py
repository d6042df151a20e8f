"""The accuracy part of denoised_kurtosis.py. Each function returns its table, and notes targets."""

import sys
from dataclasses import replace
from importlib import import_module
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
from denoising_accuracy import DENSE_FA, REPEATS, SNRS, WHITE_MATTER_FA, boxes, interior
from denoising_cases import Case, real_scan
from denoising_peers import PEERS, denoised_by
from measure import SHARED, Targets, table

from dtifit_psd import FitResult
from dtifit_psd.denoise.refitting import RefittingPrior
from dtifit_psd.fitting import quartics
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.phantom import gradient_scheme, rician

BVALS, BVECS = gradient_scheme({0: 6, 1000: 30, 2000: 30})
# The denoiser was tuned on the first two, and on a third brain. The last has neighbouring slices.
BRAINS = [
    ("mdt_b1k_b2k", np.s_[:, :, :1]),
    ("vt_dki_nrrd", np.s_[:, :, :1]),
    ("siemens_sag_ap", np.s_[12:-12, 12:-12, 9:16]),
]
GOALS = {"MK": 0.7, "AK": 0.45, "RK": 0.5, "FA": 0.55}
MOST_WATER, LEAST_S0 = 0.3, 0.4  # of tissue; the median S0 is 1
VT_SECOND_SERIES = 59  # its first volume


def fit(case: Case, **options) -> FitResult:
    return case.fit(model="dki", **options)


class Brain:
    """A mixture of compartments fitted to a real scan. The truth is its fit without noise."""

    def __init__(self, name: str, box: tuple[slice, ...]) -> None:
        sys.path.append(str(SHARED / "tools"))
        mixture = import_module("mixture")
        scan = mixture.load(SHARED / "data" / name)
        truth = mixture.Truth.of(scan._replace(data=scan.data[box], mask=scan.mask[box]))
        self.name, self.mask, self.voxel_size = name, truth.mask, tuple(truth.spacing)
        self.signal = np.zeros((*self.mask.shape, len(BVALS)))
        self.signal[self.mask] = truth.signal(BVALS / 1e3, BVECS)
        self.tissue = self.mask.copy()
        self.tissue[self.mask] = (truth.water < MOST_WATER) & (truth.amounts.sum(1) > LEAST_S0)
        self.truth = fit(self.case(self.signal))

    def case(self, data: np.ndarray) -> Case:
        return Case(data.astype(np.float32), BVALS, BVECS, self.mask, self.voxel_size)

    def noisy(self, snr: int, seed: int = 0, signal: np.ndarray | None = None) -> Case:
        signal = self.signal if signal is None else signal
        return self.case(rician(signal, 1 / snr, np.random.default_rng(seed)))

    def errors(self, found: FitResult) -> np.ndarray:
        apart = (found.map(name) - self.truth.map(name) for name in GOALS)
        return np.array([np.linalg.norm(values[self.tissue]) for values in apart])


def every_fit(case: Case, cache: Path) -> dict[str, FitResult]:
    fits = {peer: fit(denoised_by(peer, case, cache)) for peer in PEERS}
    return fits | {"local": fit(case, denoise="local")}


def against_truth(brains: list[Brain], cache: Path, targets: Targets) -> str:
    rows = []
    for brain, snr in product(brains, SNRS):
        case, label = brain.noisy(snr), f"{brain.name}, SNR {snr}"
        plain, fits = brain.errors(fit(case)), every_fit(case, cache)
        errors = {name: brain.errors(found) / plain for name, found in fits.items()}
        dense = brain.tissue & (brain.truth.fa > DENSE_FA)
        lost = {name: (brain.truth.fa - found.fa)[dense].mean() for name, found in fits.items()}
        for name, ratios in errors.items():
            rows.append([label, f"`{name}`", *(f"{r:.2f}" for r in ratios), f"{lost[name]:.3f}"])
        over_peers = errors["local"] / np.min([errors[peer] for peer in PEERS], axis=0)
        targets.at_most(f"{label}: worst kurtosis map over a peer's", over_peers[:3].max(), 1)
        if snr == 20:
            for (name, goal), error in zip(GOALS.items(), errors["local"], strict=True):
                targets.at_most(f"{label}: {name}", error, goal)
            targets.at_most(f"{label}: hundredths of FA lost", 100 * lost["local"], 2)
    return table(["Error over the plain fit's", "Method", *GOALS, "FA lost"], rows)


def halves(scan: Case) -> list[Case]:
    """Each shell's directions in two well-spread halves, and the references taken in turn."""
    rng, shells = np.random.default_rng(0), scan.bvals.round(-2)
    references = np.flatnonzero(shells == 0)
    parts = [references[: len(references) // 2 * 2].reshape(-1, 2).T]
    columns = quartics.orthonormal_monomials_at(scan.bvecs)
    for shell in np.unique(shells[shells > 0]):
        members = np.flatnonzero(shells == shell)
        members = members[: len(members) // 2 * 2]
        splits = [rng.permutation(members).reshape(2, -1) for _ in range(500)]
        parts.append(min(splits, key=lambda split: np.linalg.cond(columns[split]).max()))
    return [scan.volumes(np.sort(half)) for half in np.hstack(parts)]


def _real_scans() -> dict[str, Case]:
    human, animal = real_scan("mdt_b1k_b2k"), real_scan("vt_dki_nrrd").slab()
    is_second = np.arange(len(animal.bvals)) >= VT_SECOND_SERIES
    references = animal.data[animal.mask][:, animal.bvals == 0]
    first, second = (references[:, is_second[animal.bvals == 0] == k].mean() for k in (0, 1))
    matched = replace(
        animal, data=animal.data * np.where(is_second, first / second, 1).astype("f4")
    )
    slices = {
        f"mdt_b1k_b2k, slice {z}": replace(
            human, data=human.data[:, :, z : z + 1], mask=human.mask[:, :, z : z + 1]
        )
        for z in range(2)
    }
    return slices | {"vt_dki_nrrd": animal, "vt_dki_nrrd, gains matched": matched}


def _coefficients(found: FitResult, where: np.ndarray) -> list[np.ndarray]:
    """D and V = MD²·W, each scaled so that its norm is that of the whole tensor."""
    shares = np.sqrt(1 / quartics.components(quartics.DIPY_ORDER).sum(axis=1))
    return [found.tensor[where], found.kurtosis[where] * found.md[where, None] ** 2 * shares]


def between_halves(cache: Path, targets: Targets) -> str:
    """Each half's fit is compared with the other's unconstrained one, which has its own noise and
    no bias from the constraint. That one's variance is half of the two halves' squared distance."""
    rows = []
    for name, scan in _real_scans().items():
        cases, whole = halves(scan), fit(scan)
        tissue = interior(scan.mask) & (whole.md > 2e-4) & (whole.md < 1.5e-3)
        free = [_coefficients(fit(case, solver="none"), tissue) for case in cases]
        fits = [every_fit(case, cache) | {"plain": fit(case)} for case in cases]
        errors, medians = {}, {}
        for method in fits[0]:
            found = [_coefficients(half[method], tissue) for half in fits]
            squares = [
                np.sum((one - second) ** 2 + (other - first) ** 2 - (first - second) ** 2)
                for one, other, first, second in zip(*found, *free, strict=True)
            ]
            errors[method] = np.sqrt(np.maximum(squares, 0))
            medians[method] = np.mean([np.median(half[method].mk[tissue]) for half in fits])
        cells = [
            "{:.2f}, {:.2f} ({:+.3f})".format(
                *errors[method] / errors["plain"], medians[method] - medians["plain"]
            )
            for method in (*PEERS, "local")
        ]
        rows.append([name, *cells, f"{np.median(whole.mk[tissue]) - medians['plain']:+.3f}"])
        targets.at_most(f"{name}, halves: error", max(errors["local"] / errors["plain"]), 1)
        move = abs(medians["local"] - medians["plain"])
        targets.at_most(f"{name}, halves: move of median MK", move, 0.05)
    methods = (f"`{name}`" for name in (*PEERS, "local"))
    return table(["Error of D, of V (move of MK)", *methods, "Move with all volumes"], rows)


def small_lesions(brain: Brain) -> str:
    """The share of a halving of the kurtosis that MK shows. S0 and the tensor give no sign."""
    truth = brain.truth
    white = interior(brain.mask) & brain.tissue & (truth.fa > WHITE_MATTER_FA / 2)
    decay = BVALS * np.einsum("ni,nj,...ij->...n", BVECS, BVECS, truth.tensor)
    halved = np.sqrt(brain.signal * truth.s0[..., None] * np.exp(-decay))
    rows = {side: [] for side in (1, 2, 3)}
    for snr in SNRS:
        before = fit(brain.noisy(snr)), fit(brain.noisy(snr), denoise="local")
        same = {"denoise": "local", "denoise_strength": before[1].denoising["strength"]}
        for side, row in rows.items():
            where = boxes(white, (side,) * 3)
            signal = np.where(where[..., None], halved, brain.signal)
            made = (fit(brain.case(signal)).mk - truth.mk)[where].sum()
            for without, options in zip(before, ({}, same), strict=True):
                seen = fit(brain.noisy(snr, signal=signal), **options).mk - without.mk
                row.append(f"{seen[where].sum() / made:.0%}")
    header = [f"{method}, SNR {snr}" for snr in SNRS for method in ("Plain", "`local`")]
    return table(["Voxels in the lesion", *header], [[n**3, *row] for n, row in rows.items()])


def error_bars(brain: Brain, targets: Targets) -> str:
    """One plain fit's standard errors in white matter, over the scatter of many."""
    white, names = brain.tissue & (brain.truth.fa > WHITE_MATTER_FA), (*GOALS, "MD")
    rows = []
    for snr in (*SNRS, 40):
        first = fit(brain.noisy(snr))
        repeats = [fit(replace(brain.noisy(snr, 1 + seed), mask=white)) for seed in range(REPEATS)]
        ratios = [
            np.median(
                first.map(f"{name}_sd")[white]
                / np.std([each.map(name)[white] for each in repeats], axis=0, ddof=1)
            )
            for name in names
        ]
        miss = np.abs(np.subtract(ratios, 1)).max()
        targets.at_most(f"SNR {snr}: worst miss of a standard error", miss, 0.2)
        rows.append([snr, *(f"{ratio:.2f}" for ratio in ratios)])
    return table(["SNR", *(f"`{name}_sd`" for name in names)], rows)


def refused_error_bars(brain: Brain) -> str:
    """What the posterior's 95% intervals would hold in white matter, were they not refused."""

    def run(self, strength, tick):
        return self._rounds(self.alone(strength), strength, tick), {}

    white, rows = brain.tissue & (brain.truth.fa > WHITE_MATTER_FA), []
    with (
        mock.patch.object(RefittingPrior, "run", run),
        mock.patch.object(FitSettings, "lacks", return_value=None),
    ):
        for snr in SNRS:
            found = fit(brain.noisy(snr), denoise="local", denoise_strength=1)
            apart = {name: np.abs(found.map(name) - brain.truth.map(name)) for name in GOALS}
            held = [(apart[name] <= 1.96 * found.map(f"{name}_sd"))[white] for name in GOALS]
            rows.append([snr, *(f"{each.mean():.0%}" for each in held)])
    return table(["Denoised, at SNR", *GOALS], rows)
