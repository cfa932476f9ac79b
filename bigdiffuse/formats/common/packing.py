"""Values that an output maps linearly onto the whole range of an integer type."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.formats.common.dtypes import convert
from bigdiffuse.formats.common.volume import Volume

# Among a volume's metadata: the scale and the offset that give its values back.
PACKED = "packed"
# These state a display range in stored numbers, whether or not they state the scale.
_SHOWN_AS_STORED = ("ome-zarr", "tiff", "slices")


@dataclass(frozen=True)
class Packing:
    """`low` becomes the type's least number, and `high` its greatest."""

    low: float
    high: float
    dtype: np.dtype

    @property
    def scale(self) -> float:
        limits = np.iinfo(self.dtype)
        return (self.high - self.low) / (int(limits.max) - int(limits.min))

    @property
    def offset(self) -> float:
        """A value is its stored number times `scale`, plus this."""
        return self.low - int(np.iinfo(self.dtype).min) * self.scale

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The stored numbers. NaN has none, and gets the least."""
        within = np.fmin(np.fmax(values, self.low, dtype=np.float64), self.high)
        return convert((within - self.offset) / self.scale, self.dtype)

    def clipped(self, values: np.ndarray) -> list[int]:
        """How many values lie below the range, how many above it, and how many are not NaN."""
        low, high = self.low - self.scale / 2, self.high + self.scale / 2
        return [
            int(np.count_nonzero(each)) for each in (values < low, values > high, values == values)
        ]

    def stated_in(self, volume: Volume, format: str) -> Volume:
        """The volume with what tells a writer the scale, and with the type's range on display."""
        limits, metadata = np.iinfo(self.dtype), dict(volume.metadata)
        metadata[PACKED] = self.scale, self.offset
        metadata["history"] = (f"value = {self.scale:.8g} * stored + {self.offset:.8g}",)
        if omero := metadata.get("omero"):
            metadata["omero"] = omero | {
                "channels": [c | {"window": {}} for c in omero["channels"]]
            }
        shown = ((float(limits.min), float(limits.max)),) * volume.length("c")
        return replace(
            volume, metadata=metadata, display_ranges=shown if format in _SHOWN_AS_STORED else None
        )


def cf_attributes(volume: Volume) -> dict[str, float]:
    """A packed volume's scale by the CF convention, which xarray and netCDF's readers apply."""
    return dict(zip(("scale_factor", "add_offset"), volume.metadata.get(PACKED, ()), strict=False))
