"""The three verdicts, as the page and the terminal word them. Imports no NumPy."""

from pathlib import Path
from typing import Any

HEADLINES = {
    "good": "No problem found",
    "caution": "Use with care",
    "problem": "Do not use the directions",
}


def verdict_line(quality: dict[str, Any], report: str | Path) -> str:
    """One line for the terminal, from a record's "quality". The causes were given as warnings."""
    return f"{HEADLINES[quality['verdict']]}. Report: {report}"
