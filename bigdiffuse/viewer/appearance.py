"""A volume as napari's layers: their arrays, their place and their colours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.formats import Volume, Voxels, WriteOptions, plan_output, with_contrast_limits
from bigdiffuse.formats.common import display, units
from bigdiffuse.formats.zarrs.coarser import coarser_levels
from bigdiffuse.formats.zarrs.labels import label_images
from bigdiffuse.storage import Location
from bigdiffuse.viewer.lazy_array import LazyArray
from bigdiffuse.viewer.opening import OpenedVolume
from bigdiffuse.viewer.overview import Overview, needs_overview, overview_strides

LayerData = tuple[Any, dict[str, Any], str]
MakeOverview = Callable[[Voxels, Index], Voxels]

NO_PYRAMID = (
    "{} is large and has no small pyramid level that can be used. Zoomed-out views show every "
    "n-th voxel, and fill in gradually."
)
_NAMED_COLOURS = {
    **{"FFFFFF": "gray", "FF0000": "red", "00FF00": "green", "0000FF": "blue"},
    **{"00FFFF": "cyan", "FF00FF": "magenta", "FFFF00": "yellow"},
}


class LayerAxes(NamedTuple):
    """A layer's axes. If c is not among them, each channel gets a layer."""

    axes: str
    is_rgb: bool

    @classmethod
    def usual(cls, volume: Volume) -> LayerAxes:
        is_colour = volume.vector_pixels and volume.length("c") in (3, 4)
        is_rgb = is_colour and volume.voxels.dtype == np.uint8
        return cls("t" * ("t" in volume.axes) + volume.spatial_axes + "c" * is_rgb, is_rgb)


def layers_of(
    opened: OpenedVolume,
    make_overview: MakeOverview = Overview,
    layer_axes: LayerAxes | None = None,
) -> tuple[list[LayerData], list[str]]:
    """The layers that show a volume, and notices for the user."""
    volume, levels = opened.volume, _stored_levels(opened)
    axes, is_rgb = layer_axes or LayerAxes.usual(volume)
    strides = overview_strides(levels[-1].shape[2:]) if needs_overview(levels[-1]) else []
    limits, layers = _contrast_limits(volume), []
    for channel in [None] if "c" in axes else range(volume.length("c")):
        # Each layer has overviews of its own, since one holds only the last few views.
        coarser = [*levels[1:], *(make_overview(levels[-1], each) for each in strides)]
        arrays = [LazyArray.of(levels[0], axes, channel, opened)]
        arrays += [LazyArray.of(level, axes, channel) for level in coarser]
        options = {"name": _name(opened, channel), "rgb": is_rgb, "multiscale": bool(coarser)}
        options |= _placement(volume, axes[:-1] if is_rgb else axes)
        if not is_rgb:
            options |= _colours(volume, channel) | {"contrast_limits": limits[channel or 0]}
        layers.append((arrays if coarser else arrays[0], options, "image"))
    return layers, [NO_PYRAMID.format(opened.given.path.name)] * bool(strides)


def label_layers_of(opened: OpenedVolume) -> tuple[list[LayerData], list[str]]:
    """The Labels layers of an OME-Zarr image, and notices for the user."""
    layers, notices = list[LayerData](), list[str]()
    for name, labels in label_images(opened.volume, notices).items():
        if labels.voxels.dtype.kind not in "biu":
            notices.append(f"The labels {name!r} are left out: they are not whole numbers.")
            continue
        levels, count = [labels.voxels, *coarser_levels(labels)], labels.length("c")
        axes = "t" * ("t" in labels.axes) + labels.spatial_axes
        for channel in range(count):
            arrays = [LazyArray.of(level, axes, channel) for level in levels]
            options: dict[str, Any] = {
                "name": f"{opened.name}: {name}{f' {channel}' * (count > 1)}"
            }
            options |= {"multiscale": len(arrays) > 1} | _placement(labels, axes)
            layers.append((arrays if len(arrays) > 1 else arrays[0], options, "labels"))
    return layers, notices


def _stored_levels(opened: OpenedVolume) -> list[Voxels]:
    # The coarser ones have the file's channels, and not those that were picked.
    coarser = coarser_levels(opened.volume) if opened.given.channels is None else []
    return [opened.volume.voxels, *coarser]


def _name(opened: OpenedVolume, channel: int | None) -> str:
    if channel is None or opened.volume.length("c") == 1:
        return opened.name
    names = opened.volume.channel_names
    return f"{opened.name}: {names[channel] if names else f'channel {channel}'}"


def _placement(volume: Volume, axes: str) -> dict[str, Any]:
    g = volume.geometry
    unit = g.unit if g.unit in units.METRES else "pixel"
    time_unit = g.time_unit if g.time_step and g.time_unit in units.SECONDS else "pixel"
    known = {"t": (g.time_step or 1.0, g.time_origin, time_unit), "c": (1.0, 0.0, "pixel")}
    for axis, step, origin in zip(volume.spatial_axes, g.spacing, g.origin, strict=True):
        known[axis] = step, origin, unit
    scale, translate, names = zip(*(known.get(a, known["c"]) for a in axes), strict=True)
    return {"scale": scale, "translate": translate, "units": names, "axis_labels": tuple(axes)}


def _contrast_limits(volume: Volume) -> tuple[tuple[float, float] | None, ...]:
    """Each channel's contrast limits, as an OME-Zarr output would state them.

    Where there are none, napari takes a slice's.
    """
    plan = plan_output(volume.without_ome_image(), Location("shown.ome.zarr"), WriteOptions(), None)
    return with_contrast_limits(volume, plan).display_ranges or (None,) * volume.length("c")


def _colours(volume: Volume, channel: int | None) -> dict[str, Any]:
    if channel is None:
        return {}
    count = volume.length("c")
    colour = (volume.channel_colours or display.usual_colours(count))[channel].upper()
    table = volume.colour_tables[channel] if volume.colour_tables else None
    blending = "additive" if channel else "translucent_no_depth" if count > 1 else "translucent"
    if table is None and colour in _NAMED_COLOURS and not volume.white_is_zero:
        return {"colormap": _NAMED_COLOURS[colour], "blending": blending}
    rows = np.frombuffer(table, np.uint8).reshape(3, -1) if table else display.ramp(colour)
    rows = rows[:, ::-1] if volume.white_is_zero else rows
    # napari keeps colour maps by name, so different ones must not share one.
    name = f"table {hash(table) % 16**6:06x}" if table else f"#{colour}"
    name += " inverted" * volume.white_is_zero
    return {"colormap": {"name": name, "colors": rows.T / 255}, "blending": blending}
