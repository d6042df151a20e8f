"""Fit known tensors under Rician noise with every estimator, ours and the peers'.

    python benchmarks/accuracy.py accuracy-results

It writes every bias and error to accuracy.tsv, draws the plots, and prints the summaries.
"""

import csv
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import click
import numpy as np
import simulation
from matplotlib.figure import Figure
from measure import Targets, table, verdict
from simulation import clip_eigenvalues, errors, fit_dipy, fit_mrtrix, fit_ours
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from dtifit_psd.fitting.settings import METHODS

SCHEMES = {
    "6": {0: 1, 1000: 6},
    "12": {0: 1, 1000: 12},
    "30": {0: 3, 1000: 30},
    "100": {0: 8, 1000: 100},
    "2×15": {0: 3, 1000: 15, 2000: 15},
    "2×50": {0: 8, 1000: 50, 2000: 50},
}
SNRS, OUTLIERS, VOXELS = (5, 10, 20, 40), (0, 0.1), 1500
DIPY = ("WLS", "NLLS", "RESTORE", "RWLS")
MEASURES = ("tensor error", "FA error", "MD error", "V1 error")
COUNTERPARTS = (
    ("iwls", "DIPY WLS"),
    ("nlls", "DIPY NLLS"),
    ("robust", "DIPY RESTORE"),
    ("robust", "DIPY RWLS"),
)
Case = tuple[str, int, float]
Results = dict[Case, dict[str, dict[str, float]]]


def run_case(case: Case) -> dict[str, dict[str, float]]:
    threadpool_limits(1)
    sample = simulation.simulate(SCHEMES[case[0]], case[1], VOXELS, outliers=case[2])
    peers = DIPY[:2] if len(sample.bvals) == 7 else DIPY  # its robust fits need a spare volume
    fits = {"MRtrix3": fit_mrtrix(sample)} | {f"DIPY {m}": fit_dipy(sample, m) for m in peers}
    found = {name: errors(tensors, sample.truth) for name, tensors in fits.items()}
    for method in METHODS:
        free = fit_ours(sample, method=method, solver="none")
        variants = {
            "": fit_ours(sample, method=method),
            " free": free,
            " clipped": clip_eigenvalues(free),
        }
        negative = np.linalg.eigvalsh(free)[:, 0] < 0
        for name, tensors in variants.items():
            found[method + name] = errors(tensors, sample.truth)
            there = (
                errors(tensors[negative], sample.truth[negative]) if negative.sum() >= 30 else {}
            )
            found[method + name]["tensor error where negative"] = there.get("tensor error", np.nan)
    return found


def ratios(
    results: Results, ours: str, theirs: str, measure: str, outliers: tuple = OUTLIERS
) -> np.ndarray:
    chosen = (found for case, found in results.items() if case[2] in outliers)
    values = np.array(
        [
            found[ours][measure] / found[theirs][measure]
            for found in chosen
            if {ours, theirs} <= set(found)
        ]
    )
    return values[np.isfinite(values)]


def mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def spread(values: np.ndarray) -> str:
    return f"{mean(values):.2f} ({values.min():.2f}–{values.max():.2f})"


def summarise(results: Results) -> None:
    print("Ratios of errors: geometric mean (range) over the cases\n")
    for label, outliers in (("Clean", (0,)), ("With outliers", OUTLIERS[1:])):
        others = [
            name
            for name in results["30", 20, 0]
            if name.split()[-1] not in ("free", "clipped", "iwls")
        ]
        rows = [
            [name, *(spread(ratios(results, name, "iwls", m, outliers)) for m in MEASURES)]
            for name in others
        ]
        print(table([f"{label}: error relative to `iwls`", *MEASURES], rows))
    rows = []
    for ours, theirs in COUNTERPARTS:
        each = [ratios(results, ours, theirs, measure) for measure in MEASURES]
        rows.append(
            [f"`{ours}` / {theirs}", *map(spread, each), verdict(max(map(mean, each)) < 1.005)]
        )
    print(table(["All cases", *MEASURES, "Target"], rows))
    targets = Targets()
    for theirs in ("DIPY RESTORE", "DIPY RWLS"):
        worst = max(ratios(results, "robust", theirs, measure).max() for measure in MEASURES)
        targets.at_most(f"`robust`'s worst error: % above {theirs}'s", 100 * (worst - 1), 5)
    worst = max(ratios(results, "robust", "iwls", measure, (0,)).max() for measure in MEASURES)
    targets.at_most("`robust`'s worst error on clean data: % above `iwls`'s", 100 * (worst - 1), 3)
    print(targets)
    measure = "tensor error where negative"
    rows = [
        [m, *(spread(ratios(results, m, f"{m} {v}", measure, (0,))) for v in ("free", "clipped"))]
        for m in METHODS
    ]
    print(
        table(
            ["Where the constraint acts", "relative to no constraint", "relative to clipping"], rows
        )
    )


def plot(
    results: Results,
    names: list[str],
    rows: dict[str, tuple[str, float]],
    measures: tuple[str, ...],
    path: Path,
) -> None:
    figure = Figure((11, 2.6 * len(rows) + 0.5), layout="constrained")
    for line, (label, (scheme, outliers)) in zip(
        figure.subplots(len(rows), len(measures)), rows.items(), strict=True
    ):
        for axes, measure in zip(line, measures, strict=True):
            cases, relative = [results[scheme, snr, outliers] for snr in SNRS], "error" in measure
            for name in names:
                values = [c[name][measure] / (c["iwls"][measure] if relative else 1) for c in cases]
                axes.plot(
                    SNRS, values, "o-" if name in METHODS else ".--", label=name, markersize=4
                )
            axes.set(xscale="log", title=measure + " / iwls's" * relative, xlabel="SNR")
            axes.set_xticks(SNRS, map(str, SNRS))
            axes.minorticks_off()
        line[0].set_ylabel(label)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=85)


@click.command(help=__doc__)
@click.argument("folder", type=Path, default="accuracy-results")
def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    cases = list(product(SCHEMES, SNRS, OUTLIERS))
    with ProcessPoolExecutor() as pool:
        results = dict(
            zip(cases, tqdm(pool.map(run_case, cases), total=len(cases), disable=None), strict=True)
        )
    with open(folder / "accuracy.tsv", "w", newline="") as file:
        writer = csv.writer(file, delimiter="\t")
        writer.writerow(["directions", "SNR", "outliers", "estimator", "measure", "value"])
        for case, found in results.items():
            writer.writerows([*case, n, m, f"{v:.5g}"] for n in found for m, v in found[n].items())
    summarise(results)
    everyone = [*METHODS, "MRtrix3", *(f"DIPY {method}" for method in DIPY)]
    rows = {"30 directions, clean": ("30", 0), "30 directions, outliers": ("30", 0.1)}
    plot(results, everyone, rows, MEASURES, folder / "accuracy-errors.png")
    rows = {"12 directions": ("12", 0), "2×50 directions": ("2×50", 0)}
    names = ["iwls", "iwls free", "iwls clipped", "nlls", "ols"]
    plot(results, names, rows, ("tensor bias", "FA bias", "MD bias"), folder / "accuracy-bias.png")


if __name__ == "__main__":
    main()
