"""The bins and the box that a job asks for, checked against its volume."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.config import Input
from bigdiffuse.errors import InputError
from bigdiffuse.formats import Volume
from bigdiffuse.formats.common.resampling import Repeated
from bigdiffuse.jobs.plan.axes import in_file_order, in_zyx_order
from bigdiffuse.scheme.filters import in_3d


def box_of(ranges: str, volume: Volume, key: str) -> Box:
    """The box along z, y and x that a text such as "8:40,20:60,:" names in the file's order."""
    lengths = in_file_order(volume.voxels.shape[2:], volume)
    pairs = [each.split(":") for each in ranges.split(",")]
    ends = tuple((int(a or 0), int(b or n)) for (a, b), n in zip(pairs, lengths, strict=False))
    inside = all(a < b <= n for (a, b), n in zip(ends, lengths, strict=False))
    if len(pairs) != len(lengths) or not inside:
        whole = ",".join(f"0:{length}" for length in lengths)
        axes = ", ".join(axis for axis in volume.axes if axis in "zyx")
        raise InputError(
            f"{key} is {ranges!r}, but must be a range for each axis ({axes}) within {whole}."
        )
    return Box(*zip(*in_3d(in_zyx_order(ends, volume), (0, 1)), strict=True))


def ranges_of(box: Box, volume: Volume) -> str:
    """The reverse of `box_of`."""
    return ",".join(in_file_order(tuple(map("{}:{}".format, box.start, box.stop)), volume))


def bin_factors(given: int | Index, volume: Volume) -> Index:
    """The sides of a bin along z, y and x. One number leaves an axis of one voxel as it is."""
    shape, count = volume.voxels.shape[2:], len(volume.spatial_axes)
    if isinstance(given, int):
        given = tuple(in_file_order(tuple(given if n > 1 else 1 for n in shape), volume))
    if len(given) != count:
        raise InputError(
            f"input.bin has {len(given)} values, but the input has {count} spatial axes."
        )
    factors = in_3d(in_zyx_order(given, volume), 1)
    for axis, factor, length in zip("zyx", factors, shape, strict=True):
        if factor > length:
            raise InputError(
                f"input.bin is {factor} along {axis}, where the input has {length} voxels. Give a "
                "number for each axis, with a smaller one there."
            )
    return factors


def in_bins(box: Box, factors: Index, shape: Index) -> tuple[Box, tuple[str, ...]]:
    """The bins that touch a box of the file's voxels, and a notice if they cover other voxels."""
    start = np.floor_divide(box.start, factors)
    stop = -np.floor_divide(np.negative(box.stop), factors)
    stop = np.minimum(stop, np.floor_divide(shape, factors))
    if (start >= stop).any():
        raise InputError("input.region lies among the last voxels, which fill no bin of input.bin.")
    axes = zip("zyx", start * factors, stop * factors, box.start, box.stop, strict=True)
    changed = [f"{a}:{b} along {axis}" for axis, a, b, *asked in axes if [a, b] != asked]
    notice = f"Whole bins cover the voxels {' and '.join(changed)}, so the output does."
    return Box(tuple(start.tolist()), tuple(stop.tolist())), (notice,) * bool(changed)


def at_finest_level(mask: Volume, volume: Volume, given: Input) -> Volume | None:
    """A mask that is a coarser level of the volume, on the volume's voxels. Else None."""
    own, wanted = np.array(mask.voxels.shape[2:]), np.array(volume.voxels.shape[2:])
    if mask.spatial_axes != volume.spatial_axes:
        return None
    theirs, ours = mask.geometry, volume.geometry
    is_stated = theirs.unit is not None or set(theirs.spacing) != {1}
    if is_stated and given.spacing is None and theirs.unit == ours.unit:
        ratios = np.divide(in_3d(theirs.spacing, 1.0), in_3d(ours.spacing, 1.0))
        # Some pyramids state the ratio of the shapes, which odd lengths make a little smaller.
        is_level = np.allclose(ratios, factors := np.rint(ratios), rtol=0.1)
        is_placed = any(theirs.origin)
        apart = np.abs(np.subtract(theirs.origin, ours.origin)) > np.max(theirs.spacing)
        is_level &= not (is_placed and apart.any())
    else:
        factors, is_level = 2 ** np.rint(np.log2(wanted / own)), True
        if given.region:
            # It may as well have been drawn on the region.
            box = box_of(given.region, volume, "input.region")
            bins = bin_factors(given.bin or 1, volume)
            is_level = tuple(own) not in (box.shape, in_bins(box, bins, tuple(wanted))[0].shape)
    if not is_level or factors.min() < 1 or (np.abs(own * factors - wanted) >= factors).any():
        return None
    steps = tuple(int(each) for each in factors)
    voxels = Repeated(mask.voxels, steps, (*mask.voxels.shape[:2], *volume.voxels.shape[2:]))
    sides = " x ".join(map(str, in_file_order(steps, volume)))
    notice = f"It is taken as a coarser level of the input: each voxel covers {sides} of those."
    return replace(mask, voxels=voxels, notices=(*mask.notices, notice))
