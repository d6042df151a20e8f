"""Read a small text file, in whichever encoding it was saved."""

import codecs
import re
from pathlib import Path

from dtifit_psd.errors import InputError
from dtifit_psd.io.files import looks_like_image, open_input

MAX_BYTES = 4 * 2**20  # chosen
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _encoding(content: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if content.rstrip(b"\0").count(0) > len(content) // 4:
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    return "utf-8"


def read_text(path: Path, kind: str = "table") -> str:
    """Raises InputError for what is no text, or is too large to be a file of this `kind`."""
    with open_input(path) as stream:
        content = stream.read(MAX_BYTES + 1)
    if looks_like_image(content):
        raise InputError(f"{path}: an image, not a text {kind}. Check the order of the arguments.")
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{path}: beyond the limit of {MAX_BYTES >> 20} MB for a {kind}. Is it the right file?"
        )
    try:
        text = content.decode(_encoding(content)).rstrip("\0")
    except UnicodeDecodeError:  # a legacy code page; digits are the same in all of them
        text = content.decode("cp1252", "replace")
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{path}: a binary file, not a text {kind}. Save it as plain text.")
    return text
