"""Number types: which are voxels, which a format can hold, and conversion between them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from bigdiffuse.errors import InputError

INTEGERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64")
NUMBERS = (*INTEGERS, "float32", "float64")
EVERY_TYPE = ("bool", *INTEGERS, "float16", "float32", "float64")


def real_dtype(dtype: np.dtype, owner: object) -> np.dtype:
    """Return the type in native byte order, if it is one of real numbers."""
    if dtype.kind not in "biuf" or dtype.name not in EVERY_TYPE:
        raise InputError(
            f"{owner} holds values of type {dtype}, and only real numbers of up to 64 bits can be "
            "filtered. Save the magnitude, or each component, as integers or floats."
        )
    return np.dtype(dtype.name)


def convert(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Round to nearest and clip to the range of `dtype`."""
    dtype = np.dtype(dtype)
    if values.dtype == dtype:
        return values
    if np.can_cast(values.dtype, dtype):
        return values.astype(dtype)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            result = values.astype(dtype)
        largest = float(np.finfo(dtype.name).max)
        return np.clip(result, -largest, largest, out=result)
    low, high = _limits(dtype)
    if values.dtype.kind == "f":
        return _round(values, dtype, low, high)
    own_low, own_high = _limits(values.dtype)
    return np.clip(values, max(low, own_low), min(high, own_high)).astype(dtype)


def _limits(dtype: np.dtype) -> tuple[int, int]:
    return (0, 1) if dtype.kind == "b" else (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))


def _round(values: np.ndarray, dtype: np.dtype, low: int, high: int) -> np.ndarray:
    if values.size and np.isnan(values.min()):
        raise InputError(f"NaN voxels cannot be stored as {dtype}. Set output.dtype: float32.")
    rounded = np.rint(values, dtype=np.promote_types(values.dtype, np.float32))
    top = rounded.dtype.type(high)
    if int(top) == high:
        return np.clip(rounded, low, top, out=rounded).astype(dtype)
    # The nearest float lies above the limit, and would wrap.
    too_high = rounded >= top
    result = np.clip(rounded, low, np.nextafter(top, 0), out=rounded).astype(dtype)
    result[too_high] = high
    return result


def output_dtype(
    own: np.dtype, asked: DTypeLike | None, held: Sequence[str], label: str
) -> tuple[np.dtype, tuple[str, ...]]:
    """Choose the type to write, among those that a format holds. Also return the notices."""
    wanted = np.dtype(own if asked is None else asked)
    if wanted.name in held:
        return np.dtype(wanted.name), ()
    if asked is None:
        for wider in sorted(map(np.dtype, held), key=lambda dtype: dtype.itemsize):
            if np.can_cast(own, wider) and (wider.itemsize > own.itemsize or own.kind == "b"):
                return wider, (f"{label} cannot hold {own}, so the output is {wider}.",)
    raise InputError(
        f"{label} cannot hold {wanted}. Set output.dtype to one of {', '.join(held)}, "
        "or choose another format."
    )


def parse_dtype(text: str) -> np.dtype:
    try:
        return np.dtype(text)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(
            f'input.dtype is {text!r}. Use a NumPy type such as uint16, float32 or ">u2".'
        ) from None
