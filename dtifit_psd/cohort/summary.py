"""What is worth saying about a study and its scans, on the terminal and in the index."""

import os
from collections import Counter

from dtifit_psd.cohort.stored_rows import Row
from dtifit_psd.io.output.tensor_formats import FORMATS
from dtifit_psd.notes import Remedy, with_remedies

DRAFT_ORDER = FORMATS["fsl"].order


def remarks(row: Row) -> list[str]:
    """A scan's error, or its warnings and its verdict's causes, for showing beside its name."""
    if findings := row.get("findings"):
        return [_beside_name(finding, row["scan"]) for finding in findings]
    texts = [row["error"]] if "error" in row else row.get("warnings", []) + row.get("concerns", [])
    return list(dict.fromkeys(_without_leading_path(text, row["scan"]) for text in texts))


def _beside_name(finding: Row, scan: str) -> str:
    advice = with_remedies(finding["text"], map(Remedy, finding["remedies"]))
    subject = " + ".join(map(os.path.basename, finding["subject"].split(" + ")))  # joined tables
    return advice if subject in ("", os.path.basename(scan)) else f"{subject}: {advice}"


def _without_leading_path(text: str, scan: str) -> str:
    """Errors, and the warnings that versions up to 0.2.1 stored, have no separate subject."""
    folder, name = os.path.split(scan)
    root, found, rest = text.partition(f"{folder}/")
    is_leading = found and (not root or (root.startswith("/") and ": " not in root))
    return rest.removeprefix(f"{name}: ") if folder and is_leading else text


def count_reasons(passed_over: list[Row]) -> str:
    counts = Counter(row["reason"] for row in passed_over)
    return "; ".join(f"{reason}: {count:,}" for reason, count in counts.most_common())


def format_warning(maps: tuple[str, ...], tensor_format: str) -> str | None:
    """A warning if the tensor is to be stored in another order than its file name implies."""
    order = FORMATS[tensor_format].order
    if "tensor" not in maps or order == DRAFT_ORDER:
        return None
    return (
        f"--tensor-format {tensor_format} stores the tensor as {order}, but the BIDS draft "
        f"requires {DRAFT_ORDER} in a param-diffusivity file, so a tool that goes by the name "
        "will misread it. The sidecar gives the order"
    )


def mask_warning(masks: dict[str, str]) -> str | None:
    """`masks` has each scan's mask, or "none"."""
    unmasked = [scan for scan, mask in masks.items() if mask == "none"]
    if len(unmasked) in (0, len(masks)):
        return None
    return (
        f"only some scans have masks: none for {len(unmasked):,} of {len(masks):,}, such as "
        f"{unmasked[0]}. Without one, median_FA and median_MD include the background. Compare "
        "tissue_FA and tissue_MD, or use --mask auto"
    )


def stored_verdict_warning(rows: list[Row]) -> str | None:
    """For scans that were fitted earlier, whose own warnings are not given again."""
    doubtful = [row["scan"] for row in rows if row.get("verdict", "good") != "good"]
    if not doubtful:
        return None
    return (
        f"the stored verdict is not good for {len(doubtful):,} of the complete scans, such as "
        f"{doubtful[0]}. The index lists them first"
    )


def missing_figures_note(rows: list[Row]) -> str | None:
    """Version 0.1.0 measured the tissue only for a report, and never SNR or motion."""
    count = sum(row["status"] == "complete" and not row.get("model") for row in rows)
    if not count:
        return None
    return (
        f"An earlier version fitted {count:,} of the scans. The figures that it did not measure "
        "are n/a, and maps added since are absent. --force fits them again"
    )
