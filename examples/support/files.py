"""What the examples' readers and writers share: compression, and a safe write."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import shutil
import tempfile
import zlib
from pathlib import Path
from types import ModuleType
from typing import NamedTuple


class Compression(NamedTuple):
    name: str
    first_bytes: bytes
    module: ModuleType | None  # None for one that is only recognised


COMPRESSIONS = {
    ".bz2": Compression("bzip2", b"BZh", bz2),
    ".gz": Compression("gzip", b"\x1f\x8b", gzip),
    ".xz": Compression("xz", b"\xfd7zXZ", lzma),
    ".zip": Compression("zip", b"PK\x03\x04", None),
    ".zst": Compression("Zstandard", b"\x28\xb5\x2f\xfd", None),
    ".7z": Compression("7-Zip", b"7z\xbc\xaf", None),
}
TAR_MARK = slice(257, 263)
# Only comments can hold more than ASCII, so the bytes of another code page can just be kept.
CODEC = "utf-8", "surrogateescape"


def read(path: Path) -> str:
    """Its content tells whether it is compressed, and not its name."""
    data = _unpacked(path.read_bytes())
    if data[TAR_MARK] in (b"ustar\0", b"ustar "):
        raise ValueError("it is a tar archive. Unpack it first")
    if b"\0" in data:
        raise ValueError("it is a binary file, or text in UTF-16 or UTF-32. Save it in UTF-8")
    return data.decode(*CODEC)


def _unpacked(data: bytes) -> bytes:
    kind = next((each for each in COMPRESSIONS.values() if data.startswith(each.first_bytes)), None)
    if kind is None:
        return data
    if kind.module is None:
        raise ValueError(f"it is compressed with {kind.name}. Unpack it first")
    try:
        return kind.module.decompress(data)
    except (OSError, ValueError, EOFError, lzma.LZMAError, zlib.error):
        raise ValueError(
            f"it is compressed with {kind.name}, and is damaged or cut short"
        ) from None


def replace(path: Path, text: str) -> None:
    """Through a second file, so that a full disk or Ctrl-C cannot destroy the old one.

    It is compressed if its name asks for that.
    """
    data, kind = text.encode(*CODEC), COMPRESSIONS.get(path.suffix.lower())
    if kind and kind.module:
        data = kind.module.compress(data)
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
