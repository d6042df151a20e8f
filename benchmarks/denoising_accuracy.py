"""The accuracy part of denoising.py. Each function returns its table, and notes its targets."""

from itertools import product
from pathlib import Path

import numpy as np
from denoising_cases import SHELLS, Case, halves, real_scan, simulate
from denoising_peers import PEERS, denoised_by
from measure import Targets, table
from scipy import ndimage, stats

from dtifit_psd import FitResult

METHODS = ("local", "tgv")
SNRS = (10, 20)
ERROR_GOALS = {"local": (0.70, 0.84), "tgv": (0.75, 0.90)}
FA_LOSS_GOALS = (0.07, 0.025)
DENSE_FA, WHITE_MATTER_FA = 0.6, 0.35
FEATURE_SPACING = 7  # voxels
REPEATS = 40


def interior(mask: np.ndarray) -> np.ndarray:
    """Without the two outer voxels, whose tensors are mostly artefact."""
    return ndimage.binary_erosion(mask, iterations=2, border_value=1)


class Anatomy:
    """A clean real scan, whose plain fit serves as the truth. SNR is that of its median S0."""

    def __init__(self) -> None:
        self.scan = real_scan("prisma_ortho")
        self.truth = self.scan.fit()
        self.inside = interior(self.scan.mask)
        self.s0 = np.median(self.truth.s0[self.scan.mask])

    def noisy(self, snr: int, tensor: np.ndarray | None = None) -> Case:
        tensor = self.truth.tensor if tensor is None else tensor
        return Case(
            *simulate(tensor, self.truth.s0, self.s0 / snr, 0), self.scan.mask, self.scan.voxel_size
        )


def every_fit(case: Case, cache: Path) -> dict[str, FitResult]:
    fits = {peer: denoised_by(peer, case, cache).fit() for peer in PEERS}
    return fits | {method: case.fit(denoise=method) for method in METHODS}


def against_truth(anatomy: Anatomy, cache: Path, targets: Targets) -> str:
    truth, inside, mask = anatomy.truth, anatomy.inside, anatomy.scan.mask
    dense = inside & (truth.fa > DENSE_FA)
    cells: dict[str, list[str]] = {name: [] for name in (*PEERS, *METHODS)}
    with_rim: dict[str, list[str]] = {name: [] for name in cells}
    for column, snr in enumerate(SNRS):
        case = anatomy.noisy(snr)
        plain = case.fit().tensor - truth.tensor
        plain_error = np.linalg.norm(plain[inside])
        for name, fit in every_fit(case, cache).items():
            error = np.linalg.norm((fit.tensor - truth.tensor)[inside]) / plain_error
            fa_lost = (truth.fa - fit.fa)[dense].mean()
            cells[name].append(f"{error:.3f} ({fa_lost:.3f})")
            whole = np.linalg.norm((fit.tensor - truth.tensor)[mask]) / np.linalg.norm(plain[mask])
            with_rim[name].append(f"{whole:.3f}")
            if name in METHODS:
                targets.at_most(f"`{name}`, SNR {snr}: error", error, ERROR_GOALS[name][column])
            if name == "local":
                goal = round(100 * FA_LOSS_GOALS[column], 1)
                targets.at_most(f"`local`, SNR {snr}: hundredths of FA lost", 100 * fa_lost, goal)
    header = ["Error over the plain fit's (FA lost)", *(f"SNR {snr}" for snr in SNRS)]
    header += [f"Whole mask, SNR {snr}" for snr in SNRS]
    return table(header, [[f"`{name}`", *row, *with_rim[name]] for name, row in cells.items()])


def _shape_distance(one: FitResult, other: FitResult, where: np.ndarray) -> float:
    """The mean squared distance between the deviatoric parts."""
    apart = (one.tensor - other.tensor)[where] - (one.md - other.md)[where, None, None] * np.eye(3)
    return np.square(apart).sum() / len(apart)


def _predicted_scatter(one: FitResult, other: FitResult, where: np.ndarray) -> float:
    """How far FA_sd says that two fits' FA should differ in white matter, over how far it does."""
    white = where & (one.fa + other.fa > 2 * WHITE_MATTER_FA)
    scores = np.abs(one.fa - other.fa)[white] / np.hypot(one.fa_sd, other.fa_sd)[white]
    return stats.halfnorm.median() / np.median(scores)


def between_halves(cache: Path, targets: Targets) -> str:
    """Each half is denoised, and compared with the other's plain fit, whose noise is its own."""
    rows, errors = [], []
    for name, shell in SHELLS:
        cases = halves(real_scan(name).slab(), shell)
        first, second = (case.fit() for case in cases)
        md = (first.md + second.md) / 2
        tissue = interior(cases[0].mask) & (md > 2e-4) & (md < 1.5e-3)
        of_first, of_second = (every_fit(case, cache) for case in cases)
        distances = [
            _shape_distance(of_first[method], second, tissue)
            + _shape_distance(of_second[method], first, tissue)
            for method in (*PEERS, *METHODS)
        ]
        errors.append(np.sqrt(np.divide(distances, _shape_distance(first, second, tissue)) - 1))
        figures = *errors[-1], _predicted_scatter(first, second, tissue)
        rows.append([f"{name}, b = {shell}", *(f"{figure:.2f}" for figure in figures)])
    means = dict(zip((*PEERS, *METHODS), np.exp(np.log(errors).mean(axis=0)), strict=True))
    rows.append(["Geometric mean", *(f"{mean:.2f}" for mean in means.values()), ""])
    for method, worst in zip(METHODS, np.max(errors, axis=0)[len(PEERS) :], strict=True):
        targets.at_most(f"`{method}`, halves: the worst error", worst, 1)
    best_peer = min(means[peer] for peer in PEERS)
    targets.at_most(
        "`local`, halves: mean error over the better peer's", means["local"] / best_peer, 1
    )
    return table(["Halves of", *(f"`{name}`" for name in means), "`FA_sd` over the scatter"], rows)


def speckle(anatomy: Anatomy, targets: Targets) -> None:
    """Lone bright voxels have FA above 0.7 where the median round them is under 0.3."""
    before, after = (
        np.count_nonzero((fa > 0.7) & (ndimage.median_filter(fa, 3) < 0.3))
        for fa in (anatomy.truth.fa, anatomy.scan.fit(denoise="local").fa)
    )
    targets.at_most(f"`local`: share left of {before} lone bright voxels", after / before, 0.25)


def boxes(allowed: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """Boxes of `shape` that lie wholly in `allowed`, and well apart."""
    chosen, free = np.zeros_like(allowed), ndimage.minimum_filter(allowed, shape)
    for centre in np.random.default_rng(0).permutation(np.argwhere(free)):
        if free[tuple(centre)]:
            corner = centre - np.array(shape) // 2
            chosen[tuple(map(slice, corner, corner + shape))] = True
            reach = np.maximum(FEATURE_SPACING, np.add(shape, 2))
            free[tuple(map(slice, np.maximum(centre - reach + 1, 0), centre + reach))] = False
    return chosen


def _features(anatomy: Anatomy) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Where each kind of feature is put, and its tensors. None of them shows in S0."""
    truth = anatomy.truth
    round_tensors = truth.md[..., None, None] * np.eye(3)
    white = anatomy.inside & (truth.fa > WHITE_MATTER_FA)
    grey = anatomy.inside & (truth.fa < 0.25) & (truth.md < 1.2e-3)
    lesions = {
        "half the anisotropy": (truth.tensor + round_tensors) / 2,
        "MD up by half": truth.tensor + round_tensors / 2,
    }
    features = {
        f"Lesion of {side**3}, {kind}": (boxes(white, (side,) * 3), tensors)
        for (kind, tensors), side in product(lesions.items(), (1, 2, 3))
    }
    tract = round_tensors * [0.5, 2, 0.5]  # FA 0.71
    features["Tract of 1 × 1 × 7 in grey matter"] = boxes(grey, (1, 7, 1)), tract
    features["Sheet of 1 × 5 × 5 in grey matter"] = boxes(grey, (1, 5, 5)), tract
    return features


def small_features(anatomy: Anatomy) -> str:
    """The share of a feature's change of tensor that survives, under the same noise."""
    features, truth = _features(anatomy), anatomy.truth.tensor
    cells: dict[str, list[str]] = {name: [] for name in features}
    for method, snr in product(METHODS, SNRS):
        without = anatomy.noisy(snr).fit(denoise=method)
        strength = without.denoising["strength"]
        for name, (where, tensors) in features.items():
            case = anatomy.noisy(snr, np.where(where[..., None, None], tensors, truth))
            seen = case.fit(denoise=method, denoise_strength=strength).tensor - without.tensor
            made = (tensors - truth)[where]
            cells[name].append(f"{np.sum(seen[where] * made) / np.sum(made * made):.0%}")
    header = [f"`{method}`, SNR {snr}" for method, snr in product(METHODS, SNRS)]
    return table(["Contrast kept", *header], [[name, *row] for name, row in cells.items()])


def error_bars(anatomy: Anatomy, targets: Targets) -> str:
    """One scan's error bars in white matter, against the scatter of many."""
    truth, rows = anatomy.truth, []
    white = anatomy.inside & (truth.fa > WHITE_MATTER_FA)
    for snr in SNRS:
        first = anatomy.noisy(snr).fit()
        tensor, s0 = truth.tensor[white][::4], truth.s0[white][::4]
        repeats = [
            Case(*simulate(tensor, s0, anatomy.s0 / snr, seed)).fit()
            for seed in range(1, REPEATS + 1)
        ]
        ratios = {"noise": np.median(first.noise[white]) * snr / anatomy.s0}
        for name in ("FA", "MD", "AD", "RD"):
            scatter = np.std([getattr(fit, name.lower()) for fit in repeats], axis=0, ddof=1)
            predicted = getattr(first, f"{name.lower()}_sd")[white][::4]
            ratios[f"{name}_sd"] = np.median(predicted / scatter)
        worst = max(abs(ratio - 1) for ratio in ratios.values())
        targets.at_most(f"SNR {snr}: worst miss of the noise and standard errors", worst, 0.15)
        cosines = np.abs(np.vecdot(first.evecs[..., 0], truth.evecs[..., 0]))
        covered = np.mean((cosines >= np.cos(np.radians(first.v1_cone)))[white])
        targets.at_least(f"SNR {snr}: the cone's coverage", covered, 0.91)
        targets.at_most(f"SNR {snr}: the cone's coverage", covered, 0.98)
        rows.append([snr, *(f"{ratio:.2f}" for ratio in ratios.values()), f"{covered:.1%}"])
    return table(["SNR", *(f"`{name}`" for name in ratios), "`V1_cone` covers"], rows)


def denoised_error_bars(anatomy: Anatomy, targets: Targets) -> str:
    """The share of tissue whose 95% interval holds the truth after `local`; for V1, of tracts."""
    truth, rows = anatomy.truth, []
    tissue = anatomy.inside & (truth.md < 1.5e-3)
    for snr in (*SNRS, 40):
        fit = anatomy.noisy(snr).fit(denoise="local")
        held = {
            name: (np.abs(fit.map(name) - truth.map(name)) <= 1.96 * fit.map(f"{name}_sd"))[tissue]
            for name in ("FA", "MD", "AD", "RD")
        }
        cosines = np.abs(np.vecdot(fit.evecs[..., 0], truth.evecs[..., 0]))
        in_cone = cosines >= np.cos(np.radians(fit.v1_cone))
        held["V1"] = in_cone[tissue & (truth.fa > WHITE_MATTER_FA)]
        for name in ("FA", "MD"):
            targets.at_least(f"`local`, SNR {snr}: {name}'s coverage", held[name].mean(), 0.9)
            targets.at_most(f"`local`, SNR {snr}: {name}'s coverage", held[name].mean(), 0.98)
        rows.append([snr, *(f"{shares.mean():.1%}" for shares in held.values())])
    return table(["Denoised, at SNR", *held], rows)
