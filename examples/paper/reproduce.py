"""Rerun Section 5 of Valkonen's paper, and write its figures and tables beside the published ones.

python examples/paper/reproduce.py paper-results [--max-m 50]
"""

from collections.abc import Callable
from pathlib import Path

import click
import experiments
import numpy as np
import published
from experiments import DECREASE, GAMMA, SAMPLES, Outcome, median_iterations
from matplotlib.figure import Figure
from problems import by_the_recipe, with_condition
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import dtifit_psd

Results = dict[int, dict[str, Outcome]]
CELLS: dict[str, Callable[[Outcome], str]] = {
    "milliseconds a problem": lambda o: f"{1e3 * o.seconds:.3g}",
    "iterations, median (max)": lambda o: (
        f"{median_iterations(o.iterations):g} ({o.iterations.max()})"
    ),
    "quality, median (max)": lambda o: f"{np.median(o.quality):.3f} ({o.quality.max():.3f})",
}


def markdown(header: list[str], rows: list[list[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def tables(first: int, label: str, results: Results, paper: dict[int, tuple]) -> str:
    text, names = "", list(next(iter(results.values())))
    for column, (title, cell) in enumerate(CELLS.items()):
        unit = 1e3 if column == 0 else 1
        rows = [
            [x, f"{unit * paper[x][column]:g}", *map(cell, row.values())]
            for x, row in results.items()
        ]
        text += (
            f"### Table {first + column}: {title}\n\n{markdown([label, 'Paper', *names], rows)}\n"
        )
    return text


def plot_comparison(label: str, results: Results, paper: dict[int, tuple], path: Path) -> None:
    figure = Figure((10, 3.8), layout="constrained")
    measures = {"Seconds a problem": lambda o: o.seconds}
    measures["Iterations"] = lambda o: median_iterations(o.iterations)
    for column, (axes, (title, measure)) in enumerate(
        zip(figure.subplots(1, 2), measures.items(), strict=True)
    ):
        for name in next(iter(results.values())):
            axes.loglog(
                list(results), [measure(row[name]) for row in results.values()], "o-", label=name
            )
        axes.loglog(list(results), [paper[x][column] for x in results], "k--", label="Paper")
        axes.set(xlabel=label, ylabel=title)
        ticks = [x for x in (1, 2, 3, 5, 10, 20, 50, 100, 1000, 10000) if x in results]
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=7,
        frameon=False,
        fontsize=9,
    )
    figure.savefig(path, dpi=90)


def figure_1(orders: list[int], rng: np.random.Generator, path: Path) -> None:
    figure = Figure((10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    counts = [experiments.figure_1a(m, rng) for m in tqdm(orders, "Figure 1a", disable=None)]
    left.semilogy(orders, counts, "o-", label="measured")
    bounds = [dtifit_psd.iteration_bound(m, 1, DECREASE, GAMMA) for m in orders]
    left.semilogy(orders, bounds, "k--", label="Theorem 4.1")
    left.set(title="1a: M = I", xlabel="m", ylabel="Iterations")
    for gamma in tqdm((0.1, 0.3, 0.5, 0.7, 0.9), "Figure 1b", disable=None):
        sigmas = np.arange(0.1, 3 / (3 + gamma), 0.05)
        (line,) = right.semilogy(
            sigmas, [experiments.figure_1b(gamma, s) for s in sigmas], label=f"γ = {gamma}"
        )
        right.plot(
            1 - gamma / 3**0.5, experiments.figure_1b(gamma, None), "o", color=line.get_color()
        )
    right.set(title="1b: the printed M; dots mark σ = 1 − γ/√3", xlabel="σ", ylabel="Iterations")
    left.legend(frameon=False)
    right.legend(frameon=False, ncols=2)
    figure.savefig(path, dpi=90)


def against_the_paper(results: Results) -> str:
    """Whether `short-step` beats every row of the paper's Table 1."""
    gains = {m: published.BY_ORDER[m][0] / row["short-step"].seconds for m, row in results.items()}
    closest = min(gains, key=gains.__getitem__)
    verdict = "beats the paper's time in every" if gains[closest] > 1 else "LOSES in at least one"
    return (
        f"`short-step` {verdict} row of Table 1. "
        f"It is {gains[closest]:.3g} times as fast at m = {closest}, where it gains least.\n\n"
    )


@click.command(help=__doc__)
@click.argument("folder", type=Path, default="paper-results")
@click.option("--max-m", type=click.IntRange(2, 50), default=20, show_default=True)
@click.option("--swapped", is_flag=True, help="Add Chambolle-Pock accelerated on the wrong side.")
def main(folder: Path, max_m: int, swapped: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rng, orders = np.random.default_rng(0), [m for m in published.BY_ORDER if m <= max_m]
    threadpool_limits(1)
    figure_1(orders, rng, folder / "paper-figure-1.png")
    recipes = {m: by_the_recipe(m, SAMPLES, rng) for m in orders}
    by_order = {
        m: experiments.compare(recipes[m], True, swapped)
        for m in tqdm(orders, "Tables 1-3", disable=None)
    }
    by_condition = {
        kappa: experiments.compare(with_condition(3, kappa, SAMPLES, rng), False)
        for kappa in tqdm(published.BY_CONDITION, "Tables 4-6", disable=None)
    }
    plot_comparison("m", by_order, published.BY_ORDER, folder / "paper-figure-2.png")
    plot_comparison("κ", by_condition, published.BY_CONDITION, folder / "paper-figure-3.png")

    starts = []
    for m in (m for m in (2, 3, 5, 10) if m <= max_m):
        many = by_the_recipe(m, 200, rng)
        shares = [
            f"{experiments.share_with_start(many, s):.0%}"
            for s in ("identity", "shifted", "central")
        ]
        starts.append([m, f"{np.median(np.linalg.cond(many.operators)):.1f}", *shares])
    text = (
        f"Figure 1b at γ = 0.9: {experiments.figure_1b(0.9, None):g} iterations (paper: 11).\n\n"
        + markdown(["m", "Median κ", "Remark 4.2", "Remark 4.3", "central"], starts)
        + "\n"
        + against_the_paper(by_order)
        + tables(1, "m", by_order, published.BY_ORDER)
        + tables(4, "κ", by_condition, published.BY_CONDITION)
    )
    (folder / "tables.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
