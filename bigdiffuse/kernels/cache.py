"""Compiled kernels on disk: one checksummed file each, so damage and races only cost a compile.

numba's own cache fails on a read-only install, shares an index file between processes, and
misses edits to a callee in another file.
"""

from __future__ import annotations

import functools
import hashlib
import logging
import os
import pickle
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from bigdiffuse.kernels.processor import BOUNDS_CHECKED
from bigdiffuse.storage.disk import DiskPlace

logger = logging.getLogger("bigdiffuse")

_DIGEST_BYTES = hashlib.sha256().digest_size


@functools.cache
def _folder() -> Path | None:
    """The first candidate that this user, and nobody else, can write: its files are run."""
    chosen = os.environ.get("BIGDIFFUSE_CACHE_DIR")
    candidates = [Path(chosen) if chosen else platformdirs.user_cache_path("bigdiffuse")]
    with suppress(OSError):
        candidates.append(Path(tempfile.gettempdir()) / f"bigdiffuse-{os.getuid()}")
    for candidate in candidates:
        with suppress(OSError):
            candidate.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = candidate.stat()
            private = status.st_uid == os.getuid() and not status.st_mode & 0o022
            if private and os.access(candidate, os.W_OK):
                return candidate
    return None


@functools.cache
def _build_key() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    tools = (sys.version, numba.__version__, llvmlite.__version__, BOUNDS_CHECKED)
    return f"{digest.hexdigest()} {tools}"


class KernelCache(NullCache):
    def __init__(self, name: str) -> None:
        self._name = name

    def _file(self, signature: Any, codegen: Any) -> Path | None:
        folder = _folder()
        key = f"{_build_key()} {codegen.magic_tuple()} {signature}"
        return folder and folder / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        file = self._file(sig, target_context.codegen())
        if file is None:
            return None
        try:
            stored = file.read_bytes()
        except OSError:
            return None
        digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(payload).digest() != digest:
            logger.info("The cached kernel %s is damaged; compiling it again.", file)
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        file = self._file(sig, data.codegen)
        if file is None:
            return
        payload = serialize.dumps(data._reduce())
        with suppress(OSError):
            DiskPlace(file).write([hashlib.sha256(payload).digest(), payload])
