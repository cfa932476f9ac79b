"""Orientation maps as a volume: its channels, geometry and looks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats import Volume
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.scheme.maps import VECTORS, Maps

_RED, _GREEN, _BLUE, _WHITE = "FF0000", "00FF00", "0000FF", "FFFFFF"
# By the last word of a channel's label.
_COLOURS = {"x": _RED, "y": _GREEN, "z": _BLUE, "red": _RED, "green": _GREEN, "blue": _BLUE}
_RANGES = dict.fromkeys(VECTORS, (-1.0, 1.0)) | {"eigenvalues": None, "colour": (0.0, 255.0)}
# The rest describes the input's values or its voxels, such as a calibration or a header.
_KEPT_METADATA = ("zarr_format", "name", "mrc_labels")


@dataclass(frozen=True)
class _NotYetMade:
    shape: Index
    dtype: np.dtype

    @property
    def chunks(self) -> Index:
        return self.shape

    def read(self, box: Box) -> np.ndarray:
        raise AssertionError("The maps are read from where their blocks were stored.")


def map_volume(
    series: Series, maps: Maps, names: tuple[str, ...], dtype: np.dtype | None
) -> Volume:
    """The volume of these maps, with their channels for each group of the input's."""
    source, is_colour = series.volume, names == ("colour",)
    own = [(name, label) for name in names for label in maps.labels(name)]
    groups = source.channel_names or [f"channel {group}" for group in range(series.groups)]
    prefixes = [f"{group}: " for group in groups] if series.groups > 1 else [""]
    shape = source.length("t"), len(own) * series.groups, *maps.thinned_shape(series.shape)
    is_rgb, axes = is_colour and series.groups == 1, source.axes.replace("c", "")
    if shape[1] > 1:
        at = len(axes) if is_rgb else int(axes.startswith("t"))
        axes = f"{axes[:at]}c{axes[at:]}"
    spacing = np.multiply(source.geometry.spacing, maps.stride[-maps.dimension :])
    volume = Volume(
        _NotYetMade(shape, _checked_dtype(names, dtype)),
        axes,
        replace(source.geometry, spacing=tuple(spacing.tolist())),
        source.format,
        vector_pixels=is_rgb,
        metadata={key: source.metadata[key] for key in _KEPT_METADATA if key in source.metadata},
        # v and -v are the same direction, and their mean is none.
        can_be_averaged=not {*names} & {*VECTORS},
    )
    if is_rgb:
        return volume
    colours = tuple(_COLOURS.get(label.split()[-1], _WHITE) for _, label in own)
    return replace(
        volume,
        channel_names=tuple(prefix + label for prefix in prefixes for _, label in own),
        channel_colours=colours * series.groups,
        display_ranges=tuple(_RANGES.get(name, (0.0, 1.0)) for name, _ in own) * series.groups,
    )


def _checked_dtype(names: tuple[str, ...], dtype: np.dtype | None) -> np.dtype:
    allowed = ["float32", "float64", *["float16"] * ("eigenvalues" not in names)]
    allowed = ["uint8"] if names == ("colour",) else allowed
    if dtype is not None and dtype.name not in allowed:
        raise InputError(
            f"output.dtype is {dtype}, but {', '.join(names)} can be stored only as "
            f"{' or '.join(allowed)}. Choose that, or remove it."
        )
    return np.dtype(allowed[0] if dtype is None else dtype.name)
