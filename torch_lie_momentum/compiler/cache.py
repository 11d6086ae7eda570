"""Keeps machine code on disk, under the digest of all that it was compiled from.

A cache that is damaged, or that cannot be written, only costs the time to compile again.
"""

from __future__ import annotations

import os
import tempfile
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

_MOST_FILES = 2000  # of about 30 KB
_DIGEST = sha256().digest_size


def _path_of(source: str) -> Path:
    caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(caches, "torch_lie_momentum", sha256(source.encode()).hexdigest() + ".o")


def read(source: str) -> bytes | None:
    with suppress(OSError, RuntimeError):  # the second if there is no home
        stored = _path_of(source).read_bytes()
        if stored[:_DIGEST] == sha256(stored[_DIGEST:]).digest():
            return stored[_DIGEST:]
    return None


def write(source: str, machine_code: bytes) -> None:
    with suppress(OSError, RuntimeError):
        path = _path_of(source)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(sha256(machine_code).digest() + machine_code)
        os.replace(file.name, path)
        if len(names := os.listdir(path.parent)) > _MOST_FILES:
            for old in sorted(map(path.with_name, names), key=os.path.getmtime)[: _MOST_FILES // 2]:
                old.unlink()
