"""A caller's own method, named in a configuration."""

from __future__ import annotations

import hashlib
import importlib
import inspect
import sys
import types
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bigdiffuse.errors import InputError


@dataclass(frozen=True)
class FileMethod:
    """A function in a Python file. The text travels with it, so workers need not see the file."""

    file: str
    name: str
    text: str

    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray:
        return self.function()(eigenvalues)

    @property
    def __name__(self) -> str:
        return f"{self.file}:{self.name}"

    def function(self) -> Any:
        key = f"bigdiffuse_method_{_digest(self.text)}"
        if not hasattr(sys.modules.get(key), self.name):
            module = sys.modules[key] = types.ModuleType(key)
            module.__file__ = self.file
            exec(compile(self.text, self.file, "exec"), vars(module))
        return getattr(sys.modules[key], self.name)


def load_method(method: Any) -> Any:
    """Turn "file.py:function" or "module:function" into the function. Pass all else through."""
    if not isinstance(method, str) or ":" not in method:
        return method
    place, _, name = method.rpartition(":")
    try:
        if place.endswith(".py"):
            loaded = FileMethod(place, name, Path(place).read_text(encoding="utf-8-sig"))
            function = loaded.function()
        else:
            loaded = function = getattr(importlib.import_module(place), name)
    except Exception as error:
        raise InputError(
            f"Cannot load the method {method}: {type(error).__name__}: {error}"
        ) from error
    if not callable(function):
        raise InputError(f"The method {method} is not a function.")
    return loaded


def method_name(method: Any) -> str:
    """The method as a configuration would name it."""
    if isinstance(method, str):
        return method
    if isinstance(method, FileMethod):
        return method.__name__
    named = method if hasattr(method, "__qualname__") else type(method)
    return f"{named.__module__}:{named.__qualname__}"


def method_digest(method: Any, dimension: int) -> str:
    """Changes when the method does: its text, and its answers, which show captured values too."""
    if isinstance(method, str):
        return ""
    text = getattr(method, "text", "")
    with suppress(OSError, TypeError):
        text = text or inspect.getsource(method)
    probe = np.sort(np.random.default_rng(0).uniform(0, 1, (256, dimension)), axis=1)
    probe *= np.geomspace(1e-12, 1e12, 256)[:, None]
    with suppress(Exception), np.errstate(all="ignore"):
        # Rounded, since processors differ in the last digits.
        text += " ".join(f"{value:.4g}" for value in np.ravel(method(probe)))
    return _digest(text)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
