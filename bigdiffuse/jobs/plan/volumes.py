"""Opens the volumes that a job reads, and checks that they belong together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigdiffuse.config import Input, Mask
from bigdiffuse.errors import InputError
from bigdiffuse.formats import ReadOptions, Volume, by_ending, open_volume, select_channels
from bigdiffuse.jobs.plan.regions import at_finest_level


def open_input(given: Input, axis: int | None) -> tuple[Volume, Volume | None]:
    """The input and its other half, with the channels that are wanted. `axis` is theirs."""
    volume = _open(given) if axis is None else _open_with_channels(given, axis)
    half = _open_other_half(given, volume)
    if given.channels is not None:
        indices = [_channel_index(volume, each) for each in given.channels]
        volume, half = select_channels(volume, indices), half and select_channels(half, indices)
    return volume, half


def _open(given: Mask, axes: str | None = None) -> Volume:
    options = ReadOptions(**{k: v for k, v in given if k in ReadOptions.__dataclass_fields__})
    return open_volume(given.path, replace(options, axes=axes or options.axes))


def _open_with_channels(given: Input, axis: int) -> Volume:
    """Honour `channel_axis` as `diffuse` does, also for a file that does not name its axes."""
    guesses: list[str | None] = [None]
    for spatial in ("yx", "zyx") if given.axes is None else ():
        if -len(spatial) - 1 <= axis <= len(spatial):
            position = axis % (len(spatial) + 1)
            guesses.append(f"{spatial[:position]}c{spatial[position:]}")
    errors = []
    for axes in guesses:
        try:
            volume = _open(given, axes)
        except InputError as error:
            errors.append(error)
            continue
        if "c" in volume.axes and volume.axes.index("c") in (axis, axis + len(volume.axes)):
            return volume
        errors.append(
            InputError(
                f"diffusion.channel_axis is {axis}, but the axes of {given.path} are "
                f"{volume.axes}. Remove it, or correct input.axes."
            )
        )
        if "c" in volume.axes or "t" in volume.axes:
            break
    raise errors[0]


def _channel_index(volume: Volume, channel: int | str) -> int:
    names, count = volume.channel_names or (), volume.length("c")
    if isinstance(channel, str) and names.count(channel) == 1:
        return names.index(channel)
    if isinstance(channel, int) and 0 <= channel < count:
        return channel
    if count == 1:
        raise InputError(f"input.channels has {channel!r}, but there is just one channel, 0.")
    named = f", named {', '.join(names)}" if names else ", without names"
    raise InputError(
        f"input.channels has {channel!r}, but the channels are 0 to {count - 1}{named}."
    )


def open_mask(source: Input, volume: Volume) -> Volume:
    given = source.volumes["input.mask"]
    try:
        mask = _open(given)
    except InputError as error:
        raise InputError(f"The mask: {str(error).replace('input.', 'input.mask.')}") from None
    if mask.voxels.shape[2:] != volume.voxels.shape[2:]:
        mask = at_finest_level(mask, volume, source) or mask
    own, wanted = mask.voxels.shape, volume.voxels.shape
    if own[2:] != wanted[2:] or any(n not in (1, m) for n, m in zip(own[:2], wanted, strict=False)):
        raise InputError(
            f"The mask {given.path} has the axes {mask.axes} and shape {mask.shape_in(mask.axes)}, "
            f"but the input has {volume.axes} and {volume.shape_in(volume.axes)}. They must be the "
            "same in space, or the mask a coarser level. Give a mask of this whole volume, or "
            "correct input.mask.axes."
        )
    _refuse_turned(f"The mask {given.path}", mask, volume)
    _refuse_other_scans(f"The mask {given.path}", mask, volume)
    return mask


def _open_other_half(given: Input, volume: Volume) -> Volume | None:
    """The other half, which is read like the input, except where its own keys say otherwise."""
    if (own := given.other_half) is None:
        return None
    alike = by_ending(own.path.name) == by_ending(given.path.name)
    keys = {key: getattr(own, key) for key in own.model_fields_set}
    try:
        half = _open(given.model_copy(update=keys) if alike else own, own.axes or volume.axes)
    except InputError as error:
        message, words = f"The other half: {error}", own.path.name
        if words.count(",") == 1 and not own.path.exists():
            message += f" To find it by the input's name, use --other-half-replace {words}."
        raise InputError(message) from None
    found, wanted = (
        f"{each.shape_in(each.axes)} of {each.voxels.dtype}" for each in (half, volume)
    )
    if (half.voxels.shape, half.voxels.dtype) != (volume.voxels.shape, volume.voxels.dtype):
        raise InputError(
            f"input.other_half {own.path} holds {found}, but the input holds {wanted}. "
            "They must be two halves of one scan."
        )
    _refuse_turned(f"input.other_half {own.path}", half, volume)
    _refuse_other_scans(f"input.other_half {own.path}", half, volume)
    return half


def _refuse_other_scans(name: str, other: Volume, volume: Volume) -> None:
    """Two series of scans may count apart, but a number that both have is one time point."""
    theirs, ours = (each.metadata.get("scans", {}) for each in (other, volume))
    if {*theirs.values()} & {*ours.values()} <= {None}:
        return
    for own, their in zip(ours, theirs, strict=False):
        if ours[own] != theirs[their]:
            raise InputError(
                f"{name} has the scan {their} where the input has {own}. Restore the missing "
                "scans, or pick those that both have with a pattern."
            )


def _refuse_turned(name: str, other: Volume, volume: Volume) -> None:
    directions = other.geometry.direction, volume.geometry.direction
    if None not in directions and np.abs(np.subtract(*directions)).max() > 0.5:  # type: ignore
        raise InputError(
            f"{name} is flipped or turned against the input, by their headers. "
            "Resample it onto the input's voxels."
        )
