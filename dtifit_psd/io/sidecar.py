"""Read users' JSON files: an image's sidecar, and a dataset's description."""

import json
import os
from pathlib import Path
from typing import Any

from dtifit_psd.errors import InputError
from dtifit_psd.io.bids import inherited_sidecars
from dtifit_psd.io.files import split_image_name
from dtifit_psd.io.text import read_text
from dtifit_psd.notes import Notes


def sidecar_path(image: Path) -> Path:
    """Where the image's own sidecar would be: dwi.json for dwi.nii.gz."""
    return image.with_name(split_image_name(image)[0] + ".json")


def read_json_object(path: Path, notes: Notes) -> dict[str, Any]:
    """Empty if the file is absent. One that cannot be read is named in a finding, and is empty."""
    if not os.path.lexists(path):
        return {}
    try:
        # Scanners' free text holds raw tabs and line ends, which are not `strict` JSON.
        content = json.loads(read_text(path, "JSON file").lstrip("\ufeff"), strict=False)
        if isinstance(content, dict):
            return content
        cause = "it holds no {...} object. Correct it"
    except InputError as error:
        cause = str(error).removeprefix(f"{path}: ").rstrip(".?")
    except json.JSONDecodeError as error:
        cause = f"it is not valid at line {error.lineno}, column {error.colno}. Correct it"
    except (ValueError, RecursionError):
        cause = "a number is too long, or its nesting too deep. Correct it"
    notes.about_run("unreadable-json", path, f"cannot be read as JSON: {cause}")
    return {}


def read_metadata(image: Path, notes: Notes) -> dict[str, Any]:
    """An image's own sidecar, over any that it inherits in a BIDS dataset."""
    own, metadata = sidecar_path(image), dict[str, Any]()
    above = inherited_sidecars(image, split_image_name(image)[0])
    for path in (*(p for p in above if str(p) != os.path.abspath(own)), own):
        metadata |= read_json_object(path, notes)
    return metadata
