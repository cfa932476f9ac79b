"""The images of a run that its page shows, each as it was before and after."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.inputs import MarkedImage
from bigdiffuse.formats import Voxels
from bigdiffuse.jobs.durable.records import Json, shown_time_points
from bigdiffuse.jobs.plan.series import ImageSource, Series
from bigdiffuse.jobs.reporting.finished import FinishedRun
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.image import Image

_MOST_VIEWS = 8


@dataclass(frozen=True)
class _ChannelSubset:
    """Some channels of an image, in a type in which differences do not wrap."""

    image: Image
    channels: slice

    @property
    def shape(self) -> Index:
        return self.image.shape

    def read(self, box: Box) -> np.ndarray:
        return self.image.read(box)[self.channels].astype(np.float64)


@dataclass(frozen=True)
class ImageView:
    """One channel, or the colours of RGB, at one time point."""

    run: FinishedRun
    time_point: int
    channels: range

    @property
    def entry(self) -> Json:
        """What the record says of the view's image."""
        return self.run.record["images"][self._index]

    @property
    def title(self) -> str:
        volume, first = self.run.described, self.channels[0]
        name = f": {volume.channel_names[first]}" if volume.channel_names else ""
        channel = "Red, green and blue" if len(self.channels) > 1 else f"Channel {first}{name}"
        parts = [channel] if name or volume.length("c") > 1 else []
        parts += [f"Time point {self.time_point}"] if volume.length("t") > 1 else []
        return " · ".join(parts)

    @property
    def own_channels(self) -> slice:
        """The view's channels, among those that share its tensor."""
        first = self.channels[0] % self.run.channels_per_image
        return slice(first, first + len(self.channels))

    @property
    def before(self) -> Image | None:
        series = self.run.original.series
        return _ChannelSubset(self.as_filtered(series), self.own_channels) if series else None

    @property
    def after(self) -> Image:
        source = ImageSource(
            self.run.result.voxels, self.time_point, self.channels[0], len(self.channels)
        )
        # The input tells which voxels were left alone. Without it, their values have to.
        markers = self.run.identity.get("input.no_data"), self._artefacts
        no_data, artefacts = (None, Artefacts()) if self.run.original.series else markers
        return _ChannelSubset(
            MarkedImage(self.run.shape, source, None, no_data, artefacts), slice(None)
        )

    @property
    def difference(self) -> Image | None:
        series = self.run.original.series
        if not (series and series.other_half):
            return None
        return _ChannelSubset(series.difference(self._index), self.own_channels)

    def as_filtered(self, series: Series) -> Image:
        """All the channels that share its tensor, with NaN at the voxels that were left alone."""
        marked = series.image(self._index, series.volume.voxels.dtype).marked
        return replace(marked, artefacts=self._artefacts)

    def cost(self, box: Box) -> int:
        """The bytes that are decoded in order to read a box of all the run's volumes."""
        series = self.run.original.series
        volumes = [self.run.result, *(series.volumes.values() if series else ())]
        return sum(_decoded(each.voxels, box, self.run.channels_per_image) for each in volumes)

    @property
    def _artefacts(self) -> Artefacts:
        return Artefacts(*map(self.entry["parameters"].get, Artefacts._fields))

    @property
    def _index(self) -> int:
        return self.run.index_of(self.time_point, self.channels[0])


def _decoded(voxels: Voxels, box: Box, channels: int) -> int:
    whole = Box((0, 0, *box.start), (1, channels, *box.stop))
    chunks = Grid(voxels.shape, voxels.chunks).span(whole).size
    return chunks * math.prod(voxels.chunks) * voxels.dtype.itemsize


def views_of(run: FinishedRun) -> list[ImageView]:
    """A view of each channel, as far as there is room, at the time points that tell most."""
    count = run.result.length("c")
    if run.described.vector_pixels and run.channels_per_image in (3, 4):
        channels = [range(3), *(range(c, c + 1) for c in range(3, count))]
    else:
        channels = [range(c, c + 1) for c in range(min(count, _MOST_VIEWS))]
    time_points = sorted(shown_time_points(run.record["images"])[: _MOST_VIEWS // len(channels)])
    return [ImageView(run, t, each) for t in time_points for each in channels]


def about_omissions(run: FinishedRun, views: list[ImageView]) -> str | None:
    channels = len({channel for view in views for channel in view.channels})
    times = sorted({view.time_point for view in views})
    parts = []
    if channels < run.result.length("c"):
        parts.append(f"the first {channels} of {run.result.length('c')} channels")
    if len(times) < run.result.length("t"):
        listed = ", ".join(map(str, times))
        parts.append(f"{len(times)} of {run.result.length('t')} time points ({listed})")
    return f"This page shows {' and '.join(parts)}." if parts else None
