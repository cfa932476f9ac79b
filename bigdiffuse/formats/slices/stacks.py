"""A folder of TIFF stacks: time points, channels, or the parts of one deep stack."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stacking import Stacked
from bigdiffuse.formats.common.stored import UNNAMED, Axis, Stored
from bigdiffuse.formats.common.volume import Voxels
from bigdiffuse.formats.slices.files import open_stack
from bigdiffuse.formats.slices.numbering import Arrangement
from bigdiffuse.storage import Location


@dataclass(frozen=True)
class _EndToEnd:
    """Arrays that continue each other along their first axis."""

    parts: tuple[Voxels, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(part.shape[0] for part in self.parts), *self.parts[0].shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.parts[0].chunks

    def read(self, box: Box) -> np.ndarray:
        result = np.empty(box.shape, self.dtype)
        ends = itertools.accumulate((part.shape[0] for part in self.parts), initial=0)
        for part, (first, last) in zip(self.parts, itertools.pairwise(ends), strict=True):
            place = Box.of_shape(self.shape).with_range(0, first, last)
            if (shared := box & place).size:
                result[shared.relative_to(box).slices] = part.read(shared.relative_to(place))
        return result


def join(
    files: Sequence[Location], series: Arrangement, location: Location, options: ReadOptions
) -> Stored:
    stacks = [open_stack(file) for file in files]
    first, parts = stacks[0], tuple(stack.array for stack in stacks)
    continues = len(series.axes) == 1 and (
        len(options.axes) == len(first.axes)
        if options.axes
        else series.axes[0] == first.names[0].replace(UNNAMED, "z")
    )
    for file, stack in zip(files, stacks, strict=True):
        if _kind(stack, continues) != _kind(first, continues):
            raise InputError(
                f"The stack {file} is {stack.array.shape} {stack.array.dtype}, but {files[0].name} "
                f"is {first.array.shape} {first.array.dtype}. Replace it, or leave it out with a "
                "pattern in input.path."
            )
    if continues:
        return replace(first, array=_EndToEnd(parts))
    if options.axes is None and "" in series.axes:
        own = first.names.replace(UNNAMED, "z")
        raise InputError(
            f"{location} holds stacks, and their names do not say what their numbers count. Set "
            f"input.axes: t{own} for time points, c{own} for channels, or {own} for parts of one "
            "stack. If they are unrelated, list them under `inputs`."
        )
    axes = [*(Axis(name or UNNAMED) for name in series.axes), *first.axes]
    stored = replace(first, array=Stacked.of(parts, series.counts), axes=axes)
    for name in series.axes if options.axes is None else ():
        refuse_second(stored, name, location)
    stored.vector_pixels &= "c" not in series.axes
    return stored


def _kind(stack: Stored, any_depth: bool) -> tuple:
    return stack.array.shape[any_depth:], stack.array.dtype.name, stack.names


def refuse_second(stored: Stored, axis: str, location: Location) -> None:
    if stored.names.count(axis) > 1:
        raise InputError(
            f"The files of {location} are numbered along {axis}, and each has that axis too. Pick "
            "one number with a pattern in input.path, or export them as plain grey images."
        )
