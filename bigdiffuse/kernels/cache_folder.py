"""Where compiled kernels are kept. Importing this needs no numba, so a plan can look there."""

from __future__ import annotations

import functools
import hashlib
import os
import sys
import tempfile
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import platformdirs

from bigdiffuse.system.paths import is_private, user_label


def _candidates() -> list[Path]:
    chosen = os.environ.get("BIGDIFFUSE_CACHE_DIR")
    candidates = [Path(chosen) if chosen else platformdirs.user_cache_path("bigdiffuse")]
    with suppress(OSError):
        candidates.append(Path(tempfile.gettempdir()) / f"bigdiffuse-{user_label()}")
    return candidates


@functools.cache
def cache_folder() -> Path | None:
    """The first candidate folder that this user, and nobody else, can write: its files are run."""
    for candidate in _candidates():
        with suppress(OSError):
            candidate.mkdir(mode=0o700, parents=True, exist_ok=True)
            if is_private(candidate):
                return candidate
    return None


def file_prefix(kernel: str) -> str:
    """The prefix of a kernel's cache files, for these sources and these compilers."""
    return f"{kernel}-{_build_key()}-"


def is_compiled() -> bool:
    """Whether the filter has run before, if perhaps on other types or another processor."""
    with suppress(OSError):
        return any(any(folder.glob(f"{file_prefix('step')}*")) for folder in _candidates())
    return False


@functools.cache
def _build_key() -> str:
    digest = hashlib.sha256(f"{sys.version} {version('numba')} {version('llvmlite')}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]
