"""How a volume is shown: contrast limits, colours, and what an output loses of them."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.formats.common.dtypes import convert
from bigdiffuse.formats.common.options import OutputPlan
from bigdiffuse.formats.common.volume import Limits, Volume, Voxels
from bigdiffuse.formats.common.voxels import release_cache

NAMES, COLOURS, TABLES = "channel names", "channel colours", "colour tables"
RANGES, POLARITY = "display ranges", "polarity (white is zero)"
WHITE = "FFFFFF"
_USUAL_COLOURS = ("FF0000", "00FF00", "0000FF", WHITE, "00FFFF", "FF00FF", "FFFF00")
# The side of a sampled cube, and how many of them all channels share.
_SIDE, _CUBES = 64, 24
# Percent of the voxels that lie beyond each limit, so that a hot pixel does not darken the rest.
_SATURATED = 0.01
_MOST_VALUES = 2**19
_LARGEST_CHUNK = 2**25
_WITH_LIMITS = ("ome-zarr", "tiff", "slices")


def usual_colours(count: int) -> tuple[str, ...]:
    """Default colours of channels: grey for one channel, and else ImageJ's sequence."""
    return (WHITE,) if count == 1 else tuple(_USUAL_COLOURS[c % 7] for c in range(count))


def ramp(colour: str) -> np.ndarray:
    """The colour table [3, 256] that leads from black to a colour."""
    return np.rint(np.outer(list(bytes.fromhex(colour)), np.arange(256) / 255)).astype(np.uint8)


def ramp_colour(table: np.ndarray) -> str | None:
    """The colour to which a table leads from black. None for a table such as Fire."""
    colour = table[:, -1].tobytes().hex().upper()
    return colour if np.abs(table.astype(int) - ramp(colour)).max() <= 1 else None


def with_contrast_limits(volume: Volume, plan: OutputPlan, no_data: float | None = None) -> Volume:
    """Give each channel without a display range that of a sample, if the output can state it.

    A job does this for its input, so that both look alike. The writers do it again, for the
    result of an input that has no small pieces to read.
    """
    voxels, count = volume.voxels, volume.length("c")
    own = volume.display_ranges or (None,) * count
    is_costly = math.prod(voxels.chunks) * voxels.dtype.itemsize > _LARGEST_CHUNK
    if plan.format not in _WITH_LIMITS or all(own) or is_costly:
        return volume
    # Bytes are shown as they are, where programs have no habit of stretching them.
    is_picture = plan.format != "ome-zarr" or volume.vector_pixels
    if voxels.dtype == plan.dtype == "uint8" and is_picture:
        if not any(own) and plan.format != "ome-zarr":
            return volume
        return replace(volume, display_ranges=tuple(limits or (0.0, 255.0) for limits in own))
    ranges = (own[c] or _sampled_limits(voxels, c, plan.dtype, no_data) for c in range(count))
    volume = replace(volume, display_ranges=tuple(ranges))
    release_cache()
    return volume


def _sampled_limits(voxels: Voxels, channel: int, dtype: np.dtype, no_data: float | None) -> Limits:
    boxes = sample_boxes(voxels.shape, voxels.chunks[2], max(3, _CUBES // voxels.shape[1]))
    boxes = [box.with_range(1, channel, channel + 1) for box in boxes]
    # An odd step does not keep to the same columns.
    step = sum(box.size for box in boxes) // _MOST_VALUES | 1
    parts = [voxels.read(box).ravel()[::step].copy() for box in boxes]
    values = np.concatenate(parts, dtype=np.promote_types(voxels.dtype, np.float32))
    # A float's extremes mark missing data.
    values = values[
        (np.abs(values) < 1e38) & (values != (math.nan if no_data is None else no_data))
    ]
    values = convert(values, dtype).astype(values.dtype, copy=False)
    if not values.size:
        return 0.0, 1.0
    low, high = map(float, np.percentile(values, (_SATURATED, 100 - _SATURATED), method="nearest"))
    if low == high:
        low, high = float(values.min()), float(values.max())
    return low, high if high > low else low + max(1.0, abs(low) * 1e-6)


def sample_boxes(shape: tuple[int, ...], thickness: int, count: int) -> list[Box]:
    """Boxes as thick as a chunk, spread evenly from the middle. A small volume is covered."""
    depth = min(_SIDE, shape[2] if math.prod(shape[2:]) <= _SIDE**3 else thickness)
    side = _SIDE * math.isqrt(_SIDE // depth)
    sides = np.array([1, shape[1], depth, side, side])
    counts = -(-np.array(shape) // sides)
    if counts.prod() <= count:
        cells = np.array(list(np.ndindex(*counts)))
    else:
        # Irrational steps never fall in line with one another.
        spread = (0.5 + np.outer(np.arange(count), np.sqrt([7, 1, 2, 3, 5]))) % 1
        cells = np.unique((spread * counts).astype(int), axis=0)
    corners = ((cell * sides, (cell + 1) * sides) for cell in cells)
    return [Box(tuple(a.tolist()), tuple(b.tolist())) & Box.of_shape(shape) for a, b in corners]


def losses(volume: Volume, label: str, keeps: Collection[str]) -> tuple[str, ...]:
    """The notice of what an output loses of the display, if it keeps only the parts in `keeps`."""
    present = {
        NAMES: volume.channel_names,
        COLOURS: set(volume.channel_colours or ()) - {WHITE},
        TABLES: any(volume.colour_tables or ()),
        RANGES: any(volume.display_ranges or ()),
        POLARITY: volume.white_is_zero,
    }
    lost = [part for part, is_present in present.items() if is_present and part not in keeps]
    return (f"{label} does not keep the input's {', '.join(lost)}.",) if lost else ()
