"""The rows behind the study table, kept so that runs which overlap lose none of each other's.

A lock cannot promise that, since some file systems have none and others keep them within a node.
So a run first puts its new rows in an update file of its own. Whoever writes the table applies the
updates that the stored rows do not yet list, and looks again afterwards.
"""

import json
import os
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dtifit_psd.io.output.staging import read_whole, write_whole
from dtifit_psd.models import DEFAULT_MODEL, MODELS

Row = dict[str, Any]
ROWS = ".study.json"  # the table's source, which a spreadsheet cannot have altered
FORMAT_VERSION = 1
ROW_KEYS = {name: f"{name}_rows" for name in MODELS} | {DEFAULT_MODEL.name: "rows"}
UPDATE_NAME = re.compile(r"\.study-update-(?P<time>\d+)-(?P<model>[a-z0-9]+)-\w+\.json")
UPDATE_LIFE_SECONDS = 600  # far longer than it takes to write the table


def read_object(path: Path) -> dict[str, Any]:
    """A JSON object that other runs may be replacing; empty if it is absent or damaged."""
    try:
        content = json.loads(read_whole(path) or "{}")
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}


def add_update(out: Path, model: str, rows: list[Row]) -> None:
    """Put a run's new rows in a file of their own, for the table's next writer to apply."""
    name = f".study-update-{time.time_ns():020}-{model}-{os.urandom(4).hex()}.json"
    write_whole(out / name, json.dumps({ROW_KEYS[model]: rows}))


def list_updates(out: Path) -> list[str]:
    """Oldest first."""
    return sorted(name for name in os.listdir(out) if UPDATE_NAME.fullmatch(name))


@dataclass
class StoredRows:
    by_model: dict[str, dict[str, Row]]  # and then by scan
    updates: list[str]  # those that the rows include
    is_published: bool  # whether the table on disk has them all already

    @classmethod
    def read(cls, out: Path) -> "StoredRows":
        """The stored rows, with every update applied."""
        updates = list_updates(out)
        stored = read_object(out / ROWS)
        applied = set(stored.get("updates", []))
        sources = [stored, *(read_object(out / name) for name in updates if name not in applied)]
        by_model = {
            model: {row["scan"]: row for source in sources for row in source.get(key, [])}
            for model, key in ROW_KEYS.items()
        }
        return cls(by_model, updates, is_published=bool(updates) and applied.issuperset(updates))

    def ordered(self, model: str) -> list[Row]:
        return [row for _, row in sorted(self.by_model[model].items())]

    def write(self, out: Path) -> None:
        content = {key: self.ordered(model) for model, key in ROW_KEYS.items()}
        stored = {"format_version": FORMAT_VERSION, **content, "updates": self.updates}
        write_whole(out / ROWS, json.dumps(stored))

    def remove_updates(self, out: Path, superseded_model: str | None) -> None:
        """Those that every run has seen by now, and all of a model whose rows were made anew."""
        expiry = time.time_ns() - UPDATE_LIFE_SECONDS * 10**9
        for parts in filter(None, map(UPDATE_NAME.fullmatch, self.updates)):
            if int(parts["time"]) < expiry or parts["model"] == superseded_model:
                with suppress(OSError):
                    (out / parts[0]).unlink()
