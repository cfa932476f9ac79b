"""All that the kernels need of numba beyond its public interface: a cache, and two small things.

pyproject.toml therefore bounds numba from above. Raise the bound once the tests pass.
"""

from __future__ import annotations

import hashlib
import logging
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import cgutils, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from bigdiffuse.kernels.cache_folder import cache_folder, file_prefix
from bigdiffuse.kernels.processor import BOUNDS_CHECKED
from bigdiffuse.storage.disk import DiskPlace

logger = logging.getLogger("bigdiffuse")

_DIGEST_BYTES = hashlib.sha256().digest_size

# Kernels allocate nothing, so they can do without reference counts, and only Python calls them.
LEAN_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}


def emit_bounds_check(context: Any, builder: Any, index: Any, size: Any) -> None:
    """Make compiled code raise `IndexError` unless 0 <= index < size."""
    cgutils.do_boundscheck(context, builder, index, size)


def cache_on_disk(dispatcher: Any) -> None:
    """Let a jitted function keep its compiled code in the project's cache folder."""
    dispatcher._cache = _KernelCache(dispatcher.py_func.__name__)


class _KernelCache(NullCache):
    """Compiled kernels on disk: one checksummed file each, so damage and races only cost a compile.

    numba's own cache fails on a read-only install, shares an index file between processes, and
    misses edits to a callee in another file.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def _file(self, signature: Any, codegen: Any) -> Path | None:
        folder, variant = cache_folder(), f"{BOUNDS_CHECKED} {codegen.magic_tuple()} {signature}"
        name = file_prefix(self._name) + hashlib.sha256(variant.encode()).hexdigest()[:24]
        return folder and folder / name

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (loaded := self._load(sig, target_context)) is None:
            logger.info("Compiling the kernel %s. Later runs skip this.", self._name)
        return loaded

    def _load(self, sig: Any, target_context: Any) -> Any:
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
