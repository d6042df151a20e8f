"""The study table: each scan's status and quality figures, merged from runs that may overlap."""

from collections.abc import Collection, Iterable
from pathlib import Path

from dtifit_psd.cohort.discovery import Found
from dtifit_psd.cohort.index_page import render_study
from dtifit_psd.cohort.regions import STUDY_REGIONS, gather_regions
from dtifit_psd.cohort.screening import IGNORED
from dtifit_psd.cohort.stored_rows import Row, StoredRows, add_update, list_updates
from dtifit_psd.errors import DtifitError
from dtifit_psd.io.output.locks import exclusive
from dtifit_psd.io.output.staging import write_whole
from dtifit_psd.io.output.tsv import as_tsv
from dtifit_psd.models import DEFAULT_MODEL, MODELS
from dtifit_psd.pipeline.record import Record

TABLE, INDEX = "study.tsv", "index.html"
PASSED_OVER = "passed over"  # such rows are stored, but are not in the table
MOST_REWRITES = 3  # if updates still arrive, the runs that made them will write the table
OUTCOME_COLUMNS = [
    "status",
    "mask",
    "volumes_used",
    "voxels_fitted",
    "voxels_constrained",
    "voxels_uncertified",
    "voxels_failed",
]
COLUMNS = [
    "participant_id",
    "session_id",
    "scan",
    *OUTCOME_COLUMNS,
    "voxels_outliers",
    "median_FA",
    "median_MD",
    "worst_gap",
    "condition_number",
    "verdict",
    "axes",
    "tissue_FA",
    "tissue_MD",
    "tissue_constrained",
    "suspect_slices",
    "version",
    "report",
    "warnings",
    "error",
    "model",
    "SNR",
    "motion_mm",
    "motion_degrees",
    "denoise_strength",
]
# A study has each of these only if one of its scans does, so an older one keeps its table.
FURTHER_COLUMNS = ["eddy_mm", "distortion_mm", "corrected", "reversed", "runs"]


def _model_columns(model: str) -> list[str]:
    """A study with fits of a further model has these too, each with its name in front."""
    medians = [f"tissue_{spec.name}" for spec in MODELS[model].maps if spec.summarised]
    ending = "tissue_constrained", "verdict", "report", "warnings", "error"
    return [*OUTCOME_COLUMNS, *medians, *ending]


def pending_row(scan: Found) -> Row:
    """The row of a scan that has not been fitted. Every other kind of row builds on it."""
    entities = scan.entities
    session = {"session_id": f"ses-{entities['ses']}"} if "ses" in entities else {}
    return {
        "participant_id": scan.dwi.split("/")[0],
        **session,
        "scan": scan.dwi,
        "status": "pending",
        **({"runs": [run.dwi for run in scan.runs]} if scan.runs else {}),
    }


def passed_over_row(scan: Found, reason: str) -> Row:
    return pending_row(scan) | {"status": PASSED_OVER, "reason": reason}


def failed_row(scan: Found, error: BaseException) -> Row:
    message = str(error) if isinstance(error, DtifitError) else f"{type(error).__name__}: {error}"
    return pending_row(scan) | {"status": "failed", "error": message}


def _corrections(record: Record) -> Row:
    if not (alignment := record.get("alignment")):
        return {}
    done = ["motion", "eddy currents"] if alignment["outcome"] == "corrected" else []
    distortion, opposite = alignment.get("distortion"), record["inputs"].get("reversed")
    return {
        "corrected": ", ".join(done + ["distortion"] * bool(distortion)) or "nothing",
        "distortion_mm": distortion["mean_mm"] if distortion else None,
        "reversed": Path(opposite).name if opposite and distortion else None,
    }


def complete_row(scan: Found, record: Record) -> Row:
    """From the scan's PREFIX_fit.json, whichever version wrote it."""

    def file_ending_in(ending: str) -> str | None:
        names = (name for name in record["files"] if name.endswith(ending))
        return next((str(Path(scan.dwi).with_name(name)) for name in names), None)

    return pending_row(scan) | {
        "status": "complete",
        "model": record["settings"].get("model"),  # None from version 0.1.0
        "mask": Path(record["inputs"].get("mask", "none")).name,
        "volumes_used": len(record["volumes_used"]),
        **{f"voxels_{flag}": count for flag, count in record["voxels"].items()},
        **{f"median_{name}": value for name, value in record["median"].items()},
        **{key: record[key] for key in ("worst_gap", "condition_number", "version", "warnings")},
        **({"findings": record["findings"]} if "findings" in record else {}),
        **record.get("quality", {}),
        **_corrections(record),
        "denoise_strength": record.get("denoising", {}).get("strength"),
        "report": file_ending_in("_report.html"),
        "thumbnail": file_ending_in("_thumbnail.jpg"),
    }


def _as_table(by_model: dict[str, list[Row]]) -> str:
    """One line a scan. A column never mixes two models, whose MD and FA differ."""
    main_model = next(iter(by_model), DEFAULT_MODEL.name)
    lines = {row["scan"]: row | {"model": main_model} for row in by_model.get(main_model, [])}
    columns = list(COLUMNS)
    for model in (name for name in by_model if name != DEFAULT_MODEL.name):
        own = {f"{model}_{column}": column for column in _model_columns(model)}
        columns += own
        for row in by_model[model]:
            names = {key: row.get(key) for key in ("participant_id", "session_id", "scan", "runs")}
            line = lines.setdefault(row["scan"], names)
            line.update({column: row.get(key) for column, key in own.items()})
    columns += (
        c for c in FURTHER_COLUMNS if any(line.get(c) is not None for line in lines.values())
    )
    return as_tsv(columns, (map(line.get, columns) for _, line in sorted(lines.items())))


def _align(stored: StoredRows, model: str, known: Collection[Found], whole_dataset: bool) -> None:
    """Give each known scan a row, and drop those of scans that the dataset has lost."""
    for scan in known:
        if scan.dwi not in stored.by_model[model]:
            row = passed_over_row(scan, IGNORED) if scan.ignored else pending_row(scan)
            stored.by_model[model][scan.dwi] = row
    if whole_dataset:
        names = {scan.dwi for scan in known}
        images = {part.dwi for scan in known for part in scan.parts}
        for name, rows in stored.by_model.items():
            for gone in rows.keys() - names:
                # Another model may have been fitted with the runs apart, or joined.
                if name == model or not images.issuperset(rows[gone].get("runs", [gone])):
                    del rows[gone]


def _publish(out: Path, stored: StoredRows, with_index: bool, with_regions: bool) -> None:
    by_model: dict[str, list[Row]] = {}
    passed_over = {}
    for model in MODELS:
        for row in stored.ordered(model):
            if row["status"] == PASSED_OVER:
                passed_over[row["scan"]] = row["reason"]
            else:
                by_model.setdefault(model, []).append(row)
    write_whole(out / TABLE, _as_table(by_model))
    if with_index or (out / INDEX).exists():
        write_whole(out / INDEX, render_study(by_model, passed_over))
    if with_regions or (out / STUDY_REGIONS).exists():
        gather_regions(out, by_model)
    stored.write(out)  # last, as it tells other runs that their updates are in the table


def update_table(
    out: Path,
    rows: Iterable[Row],
    known: Collection[Found],
    whole_dataset: bool,
    with_index: bool,
    model: str = DEFAULT_MODEL.name,
    sole_run: bool = False,
    wait: bool = True,
    with_regions: bool = False,
) -> list[Row]:
    """Merge `rows` in, and return all of this model's. Those of other models stay.

    `known` scans without a row are pending. With `whole_dataset`, other scans drop out. A
    `sole_run` answers for every scan itself, so no other run's updates need be kept for it.
    Without `wait` it raises `Locked` while another run writes the table; the rows are safe, and
    the next writer merges them.
    """
    add_update(out, model, list(rows))
    with exclusive(out / TABLE, wait):
        for _ in range(MOST_REWRITES):
            stored = StoredRows.read(out)
            _align(stored, model, known, whole_dataset)
            if not stored.is_published:
                _publish(out, stored, with_index, with_regions)
            if set(list_updates(out)) <= set(stored.updates):
                break
        stored.remove_updates(out, model if sole_run else None)
    return stored.ordered(model)
