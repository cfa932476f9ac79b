"""Values that a file has packed into smaller numbers, with a slope and an intercept."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.stored import Stored
from bigdiffuse.formats.common.volume import Voxels


@dataclass(frozen=True)
class Scaled:
    array: Voxels
    slope: float
    intercept: float
    # The stored number that stands for no value.
    missing: float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self.array.dtype, np.float32)

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.array.chunks

    def read(self, box: Box) -> np.ndarray:
        result, values = np.empty(box.shape, self.dtype), self.array.read(box)
        for plane in np.ndindex(box.shape[:-2]):
            result[plane] = values[plane].astype(np.float64) * self.slope + self.intercept
        if self.missing is not None:
            result[values == self.missing] = np.nan
        return result


def scalar(value: Any) -> float | None:
    """The one number in an attribute or a field, which may have come as an array or as text."""
    try:
        (only,) = np.ravel(value)
        # Through its text, a float32 keeps just the digits that were meant.
        return float(only if isinstance(only, bytes) else str(only))
    except ValueError:
        return None


def unpack(
    stored: Stored, slope: Any, intercept: Any, convention: str, missing: float | None = None
) -> None:
    """Read each stored number times `slope`, plus `intercept`."""
    slope, intercept = scalar(slope), scalar(intercept)
    if not slope or intercept is None or not math.isfinite(slope + intercept):
        raise InputError(
            f"{stored.sources[0]} scales its values by {convention}, which are not two finite "
            "numbers with a factor other than 0. Save the scaled values as floats."
        )
    if (slope, intercept) != (1, 0):
        stored.array = Scaled(stored.array, slope, intercept, missing)
        stored.metadata.setdefault("reading", {})["scaling"] = f"{slope!r} {intercept!r}"
        stored.notices.append(
            f"By {convention}, the values of {stored.sources[0]} are the stored ones times "
            f"{slope:g}, plus {intercept:g}. So they are {stored.array.dtype}."
        )


def unpack_cf(stored: Stored, attributes: Mapping[str, Any], fill: Any = None) -> None:
    """Scale the stored values by the CF convention, as netCDF and xarray do."""
    slope = attributes.get("scale_factor", 1)
    # A pyramid's level may state its reduction under that name: in integers, or for each axis.
    if "add_offset" in attributes or (np.size(slope) == 1 and np.asarray(slope).dtype.kind == "f"):
        missing = scalar(attributes.get("_FillValue", attributes.get("missing_value", fill)))
        offset = attributes.get("add_offset", 0)
        unpack(stored, slope, offset, "scale_factor and add_offset", missing)
