"""The report's charts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from dtifit_psd.alignment.motion import Motion
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.qc.axes import CANDIDATES, AxisCheck, name_transform
from dtifit_psd.qc.drawing.sheets import WIDTH

BLUE, ORANGE, GREY = "#1f6fb2", "#e07b1a", "#b4bcc4"
SHADE = "#fdeecf"
AXIS_COLOURS = "#c9302c", "#2a8a43", BLUE  # as in colour FA
LEAST_MOTION_SHOWN = 2.0  # mm or degrees


def _chart(figure: Figure, box: tuple[float, float, float, float], **labels: str) -> Axes:
    axes = figure.add_axes(box, **labels)  # type: ignore[call-overload]
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _say_instead(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def fa_change(before: np.ndarray, after: np.ndarray) -> Figure:
    """Histograms of the constrained voxels' FA, without the constraint and with it."""
    figure = Figure((WIDTH, 2.6))
    axes = _chart(figure, (0.08, 0.19, 0.9, 0.76), xlabel="FA", ylabel="Voxels")
    if not before.size:
        _say_instead(axes, "The constraint acted in no tissue voxel")
        return figure
    edges = np.linspace(0, 1.25, 101)
    for values, colour, label in ((before, ORANGE, "unconstrained"), (after, BLUE, "constrained")):
        axes.stairs(
            np.histogram(values, edges)[0], edges, fill=True, alpha=0.65, color=colour, label=label
        )
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.axvline(1, color="0.3", linestyle=":")
    axes.legend(frameon=False, loc="upper left")
    return figure


def iteration_histogram(iterations: np.ndarray) -> Figure:
    """`iterations` has one count for each voxel in which the solver ran."""
    figure = Figure((WIDTH, 2.2))
    axes = _chart(figure, (0.08, 0.22, 0.9, 0.73), xlabel="Iterations", ylabel="Voxels")
    if not iterations.size:
        _say_instead(axes, "The solver iterated in no voxel")
        return figure
    top = int(iterations.max())
    edges = np.arange(0.5, top + 2 + top // 60, 1 + top // 60)
    axes.stairs(np.histogram(iterations, edges)[0], edges, fill=True, color=BLUE)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def motion(found: Motion, table: GradientTable) -> Figure:
    """Shifts, rotations and eddy currents, on scales that do not magnify a still head's."""
    figure = Figure((WIDTH, 5.0))
    panels = (
        (found.shifts, 0.68, "Shift (mm)", ("to the right", "forwards", "up")),
        (found.rotations, 0.35, "Rotation (°)", ("pitch", "roll", "yaw")),
    )
    for values, bottom, label, names in panels:
        axes = _chart(figure, (0.08, bottom, 0.77, 0.29), ylabel=label)
        for series, name, colour in zip(values.T, names, AXIS_COLOURS, strict=True):
            axes.plot(table.used, series, ".-", color=colour, label=name, linewidth=1, markersize=4)
        reach = max(1.15 * np.abs(np.nan_to_num(values)).max(), LEAST_MOTION_SHOWN)
        spans = [(volume - 0.5, 1) for volume in table.used[found.moved]]
        axes.broken_barh(spans, (-reach, 2 * reach), color=SHADE, antialiased=False, linewidth=0)
        axes.set(xlim=(-0.5, table.volumes - 0.5), ylim=(-reach, reach))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        axes.tick_params(labelbottom=False)
    axes = _chart(figure, (0.08, 0.1, 0.77, 0.2), xlabel="Volume", ylabel="Eddy (mm)")
    if found.eddy_currents is not None:
        axes.plot(table.used, found.eddy_currents, ".-", color=ORANGE, linewidth=1, markersize=4)
    axes.set(xlim=(-0.5, table.volumes - 0.5), ylim=(0, max(found.eddy_spread, LEAST_MOTION_SHOWN)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def residuals(relative: np.ndarray, ringed: tuple[np.ndarray, np.ndarray] | None = None) -> Figure:
    """`relative` is (volumes, slices), and `ringed` the volumes and slices of the cells to mark."""
    figure = Figure((WIDTH, 3.6))
    axes = _chart(figure, (0.08, 0.14, 0.81, 0.82), xlabel="Volume", ylabel="Slice")
    axes.set_facecolor("0.85")
    image = axes.imshow(
        100 * relative.T,
        "RdBu_r",
        vmin=-30,
        vmax=30,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    if ringed is not None:
        axes.plot(*ringed, "o", color=ORANGE, fillstyle="none", markersize=11, markeredgewidth=1.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(
        image, figure.add_axes((0.905, 0.14, 0.015, 0.82)), label="Measured − fitted (%)"
    )
    return figure


def scheme_and_check(table: GradientTable, check: AxisCheck) -> Figure:
    figure = Figure((WIDTH, 3.7))
    disc = figure.add_axes(
        (0, 0.12, 0.33, 0.86), aspect="equal", xlim=(-1.1, 1.1), ylim=(-1.1, 1.1)
    )
    disc.set_axis_off()
    for elevation in (0, 30, 60):
        radius = np.sqrt(1 - np.sin(np.radians(elevation)))
        disc.add_patch(Circle((0, 0), radius, fill=False, color=GREY, linewidth=0.8))
    upper = table.bvecs * np.where(table.bvecs[:, 2:] < 0, -1, 1)
    flat = upper[:, :2] / np.sqrt(1 + upper[:, 2:])  # Lambert's equal-area projection
    for shell in table.weighted_shells:
        disc.plot(*flat[shell].T, "o", markersize=5, label=f"b={shell.b:.0f}")
    if len(table.weighted_shells) <= 6:
        disc.legend(
            frameon=False,
            ncols=3,
            loc="upper center",
            bbox_to_anchor=(0.5, 0.02),
            fontsize=9,
            columnspacing=0.5,
            handletextpad=0,
        )

    bars = _chart(figure, (0.42, 0.2, 0.57, 0.75), ylabel="Fibre continuity (best = 1)")
    if not check.scores.any():
        _say_instead(bars, "This tissue cannot test the axes")
        return figure
    order = np.argsort(-check.scores, kind="stable")
    places = np.arange(len(order))
    bars.plot(places, check.scores[order], "o", color=GREY)
    bars.plot(places[order == 0], check.scores[:1], "o", color=BLUE, markersize=9, label="as given")
    bars.set_xticks(places, [name_transform(CANDIDATES[n]) for n in order], rotation=90, fontsize=8)
    bars.legend(frameon=False)
    return figure
