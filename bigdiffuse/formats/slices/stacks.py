"""A folder of TIFF stacks: time points, channels, or the parts of one deep stack."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stacking import EndToEnd, Stacked
from bigdiffuse.formats.common.stored import UNNAMED, Axis, Stored
from bigdiffuse.formats.slices.files import open_stack
from bigdiffuse.formats.slices.numbering import Arrangement
from bigdiffuse.storage import Location


def join(
    files: Sequence[Location], series: Arrangement, location: Location, options: ReadOptions
) -> Stored:
    stacks = [open_stack(file) for file in files]
    first, parts = stacks[0], tuple(stack.array for stack in stacks)
    # Each may be described by a file beside it.
    first.companions = [
        other
        for file, stack in zip(files, stacks, strict=True)
        for other in (*stack.sources, *stack.companions)
        if other != file
    ]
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
        return replace(first, array=EndToEnd(parts))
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
