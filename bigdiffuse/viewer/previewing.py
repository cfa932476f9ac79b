"""Filters a region of a layer, in the layer's own layout."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.clusters import usable_cores
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.region import Check, Filtered, RegionFilter, RegionThreads, Surroundings
from bigdiffuse.formats.common.voxels import arranged
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.viewer.in_view import middle
from bigdiffuse.viewer.subject import Subject

# Voxels times rounds, for each core: a few seconds. Beyond it, a glimpse comes first.
_LONG_WORK = 30_000_000
_GLIMPSE = 128


@dataclass(frozen=True)
class Request:
    subject: Subject
    # Along the layer's own axes.
    region: Box
    # For each group of channels in the region.
    parameters: tuple[Parameters, ...]
    dtype: np.dtype


@dataclass(frozen=True, eq=False)
class Preview:
    request: Request
    # The request's, or for a glimpse the middle of that.
    region: Box
    result: np.ndarray
    # In colour, that of the channel which changed most.
    removed: np.ndarray
    warnings: tuple[str, ...]


class Previewer:
    """Keeps the input around the last region. One thread at a time may use it."""

    def __init__(self) -> None:
        self._surroundings, self._threads = Surroundings(), RegionThreads(usable_cores())
        self._opened: tuple[Hashable, Series] | None = None

    def previews(self, request: Request, check: Check = lambda: None) -> Iterator[Preview]:
        """The last is that of the whole region."""
        subject, whole = request.subject, request.region
        box, first = subject.in_five_axes(whole), request.parameters[0]
        work = RegionFilter(self._image(request, 0, first), first).work(_in_space(box))
        glimpse = middle(whole, [_GLIMPSE] * len(whole.shape))
        if work > _LONG_WORK * usable_cores() and 4 * glimpse.size < whole.size:
            yield self._preview(request, glimpse, check)
        yield self._preview(request, whole, check)

    def _preview(self, request: Request, region: Box, check: Check) -> Preview:
        subject = request.subject
        box, groups = subject.in_five_axes(region), subject.groups_in(region)
        made = [
            [
                self._filtered(request, time * subject.groups + group, p, _in_space(box), check)
                for group, p in zip(groups, request.parameters, strict=True)
            ]
            for time in range(box.start[0], box.stop[0])
        ]
        first = box.start[1] - groups[0] * subject.group_size

        def joined(part: Callable[[Filtered], np.ndarray]) -> np.ndarray:
            values = np.stack([np.concatenate([part(each) for each in row]) for row in made])
            values = arranged(values[:, first : first + box.shape[1]], subject.axes)
            return values[(None,) * len(subject.leading)]

        result, removed = joined(lambda each: each.result), joined(lambda each: each.removed)
        if subject.is_rgb:
            most = np.abs(removed).argmax(axis=-1, keepdims=True)
            removed = np.take_along_axis(removed, most, axis=-1)[..., 0]
        warnings = (each.warning for each in itertools.chain(*made) if each.warning)
        return Preview(request, region, result, removed, tuple(warnings)[:1])

    def _filtered(
        self, request: Request, index: int, p: Parameters, core: Box, check: Check
    ) -> Filtered:
        check()
        subject, image = request.subject, self._image(request, index, p)
        region_filter = RegionFilter(image, p)
        name = None if subject.is_mutable else (subject.key, index)
        patch = self._surroundings.holding(region_filter.needed(core), image, name)
        return region_filter(patch, core, self._threads, check)

    def _image(self, request: Request, index: int, p: Parameters) -> InputImage:
        subject = request.subject
        if self._opened is None or self._opened[0] != subject.key:
            self._opened = subject.key, subject.series(str(p.method))
        return replace(self._opened[1].image(index, request.dtype), artefacts=p.artefacts)


def _in_space(box: Box) -> Box:
    return Box(box.start[2:], box.stop[2:])
