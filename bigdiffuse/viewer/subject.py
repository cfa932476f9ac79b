"""An image layer as something to filter: a series of images, as a run would see it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.config import Diffusion, Input, Job, Output
from bigdiffuse.errors import InputError
from bigdiffuse.formats import AXES, Geometry, Volume
from bigdiffuse.formats.common import attributes, units
from bigdiffuse.formats.common.voxels import to_five
from bigdiffuse.formats.common.wrapping import wrap_array
from bigdiffuse.jobs.plan.axes import in_file_order
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.scheme.request import checked_request, usual_stepping
from bigdiffuse.storage import Location
from bigdiffuse.tuning.places import Place
from bigdiffuse.tuning.read_budget import centred
from bigdiffuse.viewer.lazy_array import LazyArray
from bigdiffuse.viewer.opening import OpenedVolume
from bigdiffuse.viewer.placement import Layer, finest, unit_ratio, voxel_sides

# For a job that is only looked at.
_NOWHERE = Location("unsaved.zarr")
_THINNEST_SAMPLE = 32


@dataclass(frozen=True)
class Subject:
    # The same for all layers that one job would filter alike, such as a file's channels.
    key: Hashable
    # The axes of the layer's array, after the `leading` ones.
    axes: str
    # The places along axes beyond the five that a volume can have.
    leading: Index
    # The one that the layer shows, if it has no axis for them.
    channel: int | None
    is_rgb: bool
    name: str = field(compare=False)
    volume: Volume = field(compare=False)
    # None if no file of ours is behind the layer.
    given: Input | None = field(compare=False)
    # Whether the layer's values can be changed in place, unseen.
    is_mutable: bool = field(compare=False)

    @property
    def group_size(self) -> int:
        """How many channels share a tensor."""
        asked = self.given.share_tensor if self.given else None
        shared = self.volume.vector_pixels if asked is None else asked
        return self.volume.length("c") if shared else 1

    @property
    def groups(self) -> int:
        return self.volume.length("c") // self.group_size

    def in_five_axes(self, region: Box) -> Box:
        """Turn a box along the layer's own axes into one along t, c, z, y, x."""
        axes, skipped = self.axes[:-1] if self.is_rgb else self.axes, len(self.leading)
        box = Box(to_five(region.start[skipped:], axes, 0), to_five(region.stop[skipped:], axes))
        if self.channel is not None:
            return box.with_range(1, self.channel, self.channel + 1)
        return box.with_range(1, 0, self.volume.length("c")) if self.is_rgb else box

    def groups_in(self, region: Box) -> range:
        box = self.in_five_axes(region)
        return range(box.start[1] // self.group_size, (box.stop[1] - 1) // self.group_size + 1)

    def place_to_tune(self, region: Box) -> Place:
        """The region's first time point, and a box around it that is thick enough for a sample."""
        box, shape = self.in_five_axes(region), tuple(self.volume.voxels.shape[2:])
        ranges = list(zip(box.start[2:], box.stop[2:], strict=True))
        centre = tuple((start + stop) // 2 for start, stop in ranges)
        sides = tuple(max(stop - start, _THINNEST_SAMPLE) for start, stop in ranges)
        return box.start[0], centred(centre, sides, shape)

    def job(self, method: str) -> Job:
        """A job with this method, which leaves all else to tuning."""
        given = self.given or Input(path=_NOWHERE)
        diffusion = Diffusion.model_validate({"method": method})
        return Job(input=given, output=Output(path=_NOWHERE), diffusion=diffusion)

    def series(self, method: str) -> Series:
        """The images that a run would filter. This may open files: call it in the background."""
        volume = self.volume
        if self.given is None:
            options = {"method": method, "spacing": volume.geometry.spacing}
            options |= usual_stepping({}, tunes=True)
            request = checked_request(len(volume.spatial_axes), options, tunes=True)
            return Series(volume, None, None, None, self.group_size, (request,) * self.groups)
        series = Series.open(self.job(method))
        now, shown = series.volume.voxels, volume.voxels
        if (now.shape, now.dtype) != (shown.shape, shown.dtype):
            raise InputError(f"{self.given.path} has changed since it was opened. Open it again.")
        # Two openings of a file that is decoded whole would push each other out of the cache.
        return replace(series, volume=replace(series.volume, voxels=shown))


def opened_behind(layer: Layer) -> OpenedVolume | None:
    """The opened volume that a layer shows, or None.

    It goes by the array, since a layer keeps its source when it is given other data.
    """
    array = finest(layer)
    return array.opened if isinstance(array, LazyArray) else None


def surplus_axes(layer: Layer) -> int:
    return max(0, layer.ndim + layer.rgb - len(AXES))


def guess_axes(layer: Layer) -> str:
    """Guess a letter for each of a layer's axes.

    Labels and units tell time and channels. The last of the other axes are space.
    """
    skipped = surplus_axes(layer)
    if opened_behind(layer):
        return finest(layer).axes[: layer.ndim]
    pairs = list(zip(layer.axis_labels, layer.units, strict=True))[skipped:]
    hints = ["t" if str(u) in units.SECONDS else attributes.axis_letter(name) for name, u in pairs]
    free = "t" if layer.rgb else "tc"
    known = [hint if hint in free and hints.count(hint) == 1 else "" for hint in hints]
    if known.count("") < 2:
        known = [""] * len(known)
    count = known.count("")
    spare = [letter for letter in free if letter not in known][: max(0, count - 3)]
    rest = iter([*spare, *"zyx"][-count:])
    return "".join(letter or next(rest) for letter in known)


def subject_of(layer: Layer, axes: str, leading: Index, version: Hashable) -> Subject:
    """A layer as an image to filter.

    `axes` has a letter for each of the layer's. `version` names the values of a plain array.
    """
    array, opened = finest(layer), opened_behind(layer)
    axes = array.axes if opened else _checked_axes(axes, layer)
    spacing, unit = _spacing(layer, axes, len(leading))
    if opened:
        given, volume = _with_spacing(opened, spacing, unit), opened.volume
        channel, name, version = array.channel, opened.name, opened.token
    else:
        geometry = Geometry(spacing, (0.0,) * len(spacing), unit)
        given, volume = None, wrap_array(array, axes, geometry, layer.rgb, leading)
        channel, name, version = None, layer.name, (version, axes, leading)
    is_mutable = isinstance(array, np.ndarray)
    key = version, spacing
    return Subject(key, axes, leading, channel, layer.rgb, name, volume, given, is_mutable)


def _checked_axes(given: str, layer: Layer) -> str:
    axes, count = given.lower() + "c" * layer.rgb, layer.ndim - surplus_axes(layer)
    if not (len(given) == count and len(set(axes)) == len(axes) and {*"yx"} <= {*axes} <= {*AXES}):
        raise InputError(
            f"The axes are {given!r}, but must be {count} different letters out of "
            f"{'t' if layer.rgb else 't, c'}, z, y, x, with y and x among them."
        )
    return axes


def _spacing(layer: Layer, axes: str, skipped: int) -> tuple[tuple[float, ...], str | None]:
    """A layer's voxel size along (z,) y, x, in the unit of x, and that unit."""
    places = [skipped + axes.index(axis) for axis in "zyx" if axis in axes]
    sides, unit = voxel_sides(layer), layer.units[places[-1]]
    # Without the rounding errors of napari's matrices.
    spacing = (float(f"{sides[i] * unit_ratio(layer.units[i], unit):.12g}") for i in places)
    return tuple(spacing), str(unit) if str(unit) in units.METRES else None


def _with_spacing(opened: OpenedVolume, spacing: tuple[float, ...], unit: str | None) -> Input:
    """The input, with the layer's scale if the user has changed that."""
    own = opened.volume.geometry
    if np.allclose(spacing, own.spacing, rtol=1e-10, atol=0) and unit in (own.unit, None):
        return opened.given
    keys = {"spacing": tuple(in_file_order(spacing, opened.volume))}
    return opened.given.model_copy(update=keys | ({"unit": unit} if unit else {}))
