"""How a volume is shown: contrast limits, colours, and what an output loses of them."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.formats.common.volume import Limits, Volume, Voxels

NAMES, COLOURS, TABLES = "channel names", "channel colours", "colour tables"
RANGES, POLARITY = "display ranges", "polarity (white is zero)"
WHITE = "FFFFFF"
_USUAL_COLOURS = ("FF0000", "00FF00", "0000FF", WHITE, "00FFFF", "FF00FF", "FFFF00")
# The side of a sampled cube, and how many of them all channels share.
_SIDE, _CUBES = 64, 24
# Percent of the voxels that lie beyond each limit, so that a hot pixel does not darken the rest.
_SATURATED = 0.01


def usual_colours(count: int) -> tuple[str, ...]:
    """For channels that have none: grey for one, and else ImageJ's sequence."""
    return (WHITE,) if count == 1 else tuple(_USUAL_COLOURS[c % 7] for c in range(count))


def ramp(colour: str) -> np.ndarray:
    """The colour table [3, 256] that leads from black to a colour."""
    return np.rint(np.outer(list(bytes.fromhex(colour)), np.arange(256) / 255)).astype(np.uint8)


def ramp_colour(table: np.ndarray) -> str | None:
    """The reverse of `ramp`. None for a table such as Fire."""
    colour = table[:, -1].tobytes().hex().upper()
    return colour if np.abs(table.astype(int) - ramp(colour)).max() <= 1 else None


def contrast_limits(volume: Volume) -> list[Limits]:
    """For each channel, the input's display range, or else the range of a sample of its voxels."""
    ranges = volume.display_ranges or (None,) * volume.length("c")
    return [own or _sampled_limits(volume.voxels, c) for c, own in enumerate(ranges)]


def _sampled_limits(voxels: Voxels, channel: int) -> Limits:
    boxes = _sample_boxes(voxels.shape, max(3, _CUBES // voxels.shape[1]))
    parts = [voxels.read(box.with_range(1, channel, channel + 1)).ravel() for box in boxes]
    values = np.concatenate(parts, dtype=np.promote_types(voxels.dtype, np.float32))
    # A float's extremes mark missing data.
    values = values[np.abs(values) < 1e38]
    if not values.size:
        return 0.0, 1.0
    low, high = map(float, np.percentile(values, (_SATURATED, 100 - _SATURATED), method="nearest"))
    if low == high:
        low, high = float(values.min()), float(values.max())
    return low, high if high > low else low + max(1.0, abs(low) * 1e-6)


def _sample_boxes(shape: tuple[int, ...], count: int) -> list[Box]:
    """Cubes that are spread evenly, starting in the middle. A small volume is covered whole."""
    depth = min(_SIDE, shape[2])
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
    """The notice for an output that keeps only these parts of the display."""
    present = {
        NAMES: volume.channel_names,
        COLOURS: set(volume.channel_colours or ()) - {WHITE},
        TABLES: any(volume.colour_tables or ()),
        RANGES: any(volume.display_ranges or ()),
        POLARITY: volume.white_is_zero,
    }
    lost = [part for part, is_present in present.items() if is_present and part not in keeps]
    return (f"{label} does not keep the input's {', '.join(lost)}.",) if lost else ()
