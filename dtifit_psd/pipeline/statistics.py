"""Counts and quality figures of a finished fit, and the warnings that follow from them."""

from typing import Any

import numpy as np

from dtifit_psd.errors import NothingFitted
from dtifit_psd.fitting.status import Status
from dtifit_psd.models import DECLARED_MAPS
from dtifit_psd.notes import Notes, Remedy, name_count
from dtifit_psd.pipeline.chunks import Fitted


def count_voxels(fitted: Fitted, name: str, notes: Notes) -> dict[str, int]:
    """Voxels by status flag. Refuses a fit in which nothing could be fitted."""
    status = fitted.maps["status"][0]
    counts = {str(flag.name).lower(): int(np.count_nonzero(flag.is_set(status))) for flag in Status}
    if not counts["fitted"]:
        raise NothingFitted(
            f"{name}: nothing could be fitted: 0 of {status.size:,} voxels have enough usable "
            "samples. Check the image, the mask and any weights in a viewer."
        )
    # Those lost to fill are counted in the summary, and have a warning of their own when many.
    # Nor is it a fault that a head which moved has left the view somewhere.
    explained = sum(fitted.summary.counts[cause] for cause in ("failed_for_fill", "out_of_view"))
    if failed := counts["failed"] - explained:
        text = "could not be fitted, for lack of usable samples; maps are zero there (status 16)"
        notes.about_scan("failed-voxels", name, f"{name_count(failed, 'voxel')} {text}")
    if uncertified := counts["uncertified"]:
        subject = name_count(uncertified, "voxel is", "voxels are")
        text = f"{subject} positive but not certified as optimal (status 8)"
        notes.about_scan("uncertified", name, text)
    _warn_of_denoising(fitted.denoising, name, notes)
    return counts | {"implausible": fitted.summary.counts["implausible"]}


def _warn_of_denoising(done: dict[str, Any] | None, name: str, notes: Notes) -> None:
    if done and not done.get("converged", True):
        text = (
            f"--denoise tgv stopped at {done['iterations']} iterations without meeting its "
            "tolerance. The tensors are positive, but less smooth than the optimum"
        )
        weaker = Remedy("lower --denoise-strength", "--denoise-strength")
        other = Remedy("use --denoise local", "--denoise", "local")
        notes.about_scan("unconverged", name, text, weaker, other)
    if done and not done["voxels"]:
        text = "nothing was denoised, as the signal falls with b in no part of the scan"
        notes.about_scan("nothing-denoised", name, text, Remedy("check the b-values"))


def count_samples(fitted: Fitted) -> dict[str, int]:
    """The samples that were not fitted as they are stored. Wrap-around is counted in voxels."""
    summary = fitted.summary
    return {
        "dropped_as_fill": int(np.sum(summary.filled)),
        "dropped_not_finite": summary.counts["not_finite"],
        "zeros_replaced": summary.counts["replaced"],
        "voxels_wrapped": summary.counts["wrapped"],
    }


def solver_statistics(fitted: Fitted) -> dict[str, Any]:
    """The record's entries on the solver: iterations where it ran, and the largest relative gap."""
    iterations = fitted.maps["iterations"][0]
    iterated = np.sort(iterations[iterations > 0])
    counts = {"voxels": len(iterated), "median": 0, "mean": 0.0, "max": 0}
    if iterated.size:
        counts["median"], counts["max"] = int(iterated[len(iterated) // 2]), int(iterated[-1])
        counts["mean"] = round(float(iterated.mean()), 2)
    return {"iterations": counts, "worst_gap": float(fitted.maps["gap"].max())}


def medians(fitted: Fitted) -> dict[str, float]:
    """Of the main scalar maps that were computed, over at most about 50,000 fitted voxels."""
    inside = np.flatnonzero(Status.FITTED.is_set(fitted.maps["status"][0]))
    inside = inside[:: 1 + len(inside) // 50_000]
    present = (n for n, spec in DECLARED_MAPS.items() if spec.summarised and n in fitted.maps)
    return {n: float(np.sort(fitted.maps[n][0, inside])[len(inside) // 2]) for n in present}
