"""What the examples' readers and writers share: the encoding of a text, and a safe write."""

from __future__ import annotations

import codecs
import os
import shutil
import tempfile
from pathlib import Path


def replace(path: Path, data: bytes) -> None:
    """Through a second file, so that a full disk or Ctrl-C cannot destroy the old one."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        with open(partial := Path(folder) / path.name, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, partial)
        partial.replace(path)


def codec(data: bytes) -> tuple[str, str]:
    """The encoding, with a handler of errors under which the text is written back as it was."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32-be" if data[0] == 0 else "utf-32-le", "surrogatepass"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or 0 in data[:2]:
        return "utf-16-be" if data[0] in (0, 0xFE) else "utf-16-le", "surrogatepass"
    # Only comments can hold more than ASCII, so bytes of an unknown code page do no harm.
    return "utf-8", "surrogateescape"
