"""What an OME-Zarr output takes over from an OME-Zarr input, and what it cannot."""

from __future__ import annotations

import math

import zarr

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import Inheritance, ReadOptions, Reduction, WriteOptions
from bigdiffuse.formats.common.stored import assemble
from bigdiffuse.formats.common.volume import AXES, Volume
from bigdiffuse.formats.common.voxels import FileVoxels, as_input_error, to_five
from bigdiffuse.formats.zarrs import attachments, ome
from bigdiffuse.formats.zarrs.labels import label_images
from bigdiffuse.formats.zarrs.nodes import members_of, open_node
from bigdiffuse.formats.zarrs.read import read_level
from bigdiffuse.storage.web import WEB_PROTOCOLS

OFF_GRID = "the output is a region or is binned"
_NO_FACTORS = (
    "The input's levels are not all there, or not reduced by whole factors in space, so the "
    "output gets the usual pyramid."
)


def inherited(volume: Volume, options: WriteOptions) -> tuple[Inheritance, tuple[str, ...]]:
    """The inheritance of an output with these settled options, and notices of what stays behind."""
    if not (image := volume.ome_image):
        return Inheritance(), ()
    with as_input_error(image.location):
        folders = attachments.attached_to(image.location)
        if options.format != "ome-zarr":
            return Inheritance(), attachments.staying_behind(folders, "only OME-Zarr holds them")
        if not volume.on_file_grid:
            pyramid = (f"The input's pyramid factors are not kept, since {OFF_GRID}.",)
            notices = attachments.staying_behind(folders, OFF_GRID)
            return Inheritance(), notices + pyramid * (len(_levels_from(volume)) > 1)
        levels = _pyramid(volume)
        notices = _about_factors(volume, levels) + _about_strangers(volume)
        if folders and (reason := _obstacle(volume, str(options.ome_version))):
            folders, notices = (), notices + attachments.staying_behind(folders, reason)
        if "labels" in folders and options.levels not in (None, len(levels)):
            notices += ("The labels keep their own levels, whatever output.levels says.",)
    sizes = [size for size, _ in attachments.listing(image.location, folders).values()]
    own = ome.foreign_attributes(image.attributes)
    return Inheritance(levels, own, folders, sum(sizes), len(sizes)), notices


def _levels_from(volume: Volume) -> list[tuple[str, list[float] | None]]:
    assert volume.ome_image
    return ome.levels_from(volume.ome_image.attributes, volume.ome_image.level)


def _pyramid(volume: Volume) -> tuple[Reduction, ...]:
    """The input's levels from the one that is read, or nothing if block means cannot make them."""
    assert volume.ome_image
    (_, finer_scale), *coarser = _levels_from(volume)
    found = [Reduction(tuple(volume.voxels.shape), (1,) * 5)]
    for path, scale in coarser:
        array = open_node(volume.ome_image.location / path)
        if not isinstance(array, zarr.Array) or array.ndim != len(volume.axes):
            return ()
        stated = [1] * array.ndim
        if scale and finer_scale and len(scale) == len(finer_scale) == array.ndim:
            stated = [round(a / b) if b else 1 for a, b in zip(scale, finer_scale, strict=True)]
        finer, shape = found[-1], to_five(array.shape, volume.axes)[2:]
        steps = list(map(_step, finer.shape[2:], shape, to_five(stated, volume.axes)[2:]))
        if not all(steps):
            return ()
        factors = tuple(a * b for a, b in zip(finer.factors, (1, 1, *steps), strict=True))
        found.append(Reduction((*finer.shape[:2], *shape), factors))
        finer_scale = scale
    return tuple(found)


def _about_factors(volume: Volume, levels: tuple[Reduction, ...]) -> tuple[str, ...]:
    """A notice if the levels are not the input's, or have its shapes by other factors."""
    if not levels:
        return (_NO_FACTORS,)
    given = _levels_from(volume)
    finest = given[0][1]
    for (path, scale), level in zip(given, levels, strict=True):
        if not (finest and scale and len(finest) == len(scale) == len(volume.axes)):
            continue
        for axis, coarse, fine in zip(volume.axes, scale, finest, strict=True):
            stated, own = coarse / (fine or 1), level.factors[AXES.index(axis)]
            # A scale that is the ratio of two lengths is no statement of a factor.
            if axis in "zyx" and math.isclose(stated, round(stated)) and round(stated) != own:
                return (
                    f"The input's level {path} is {stated:g} times as coarse along {axis} as the "
                    f"first. The output's has its shape, but is {own} times as coarse.",
                )
    return ()


def _about_strangers(volume: Volume) -> tuple[str, ...]:
    """A notice of what else lies in the image's group."""
    assert volume.ome_image
    image, attributes, _ = volume.ome_image
    if image.url.startswith(WEB_PROTOCOLS):
        return ()
    levels = (path.partition("/")[0] for path in ome.level_paths(attributes))
    known = {*attachments.KINDS, *levels}
    others = ", ".join(name for name in members_of(image) if name not in known)
    return (f"These are no levels, labels or tables, and stay behind: {others}.",) * bool(others)


def _step(finer: int, coarser: int, stated: int) -> int:
    """The factor between two lengths, or 0. Writers keep or drop a last, incomplete group."""
    for step in (stated, round(finer / coarser)) if coarser else ():
        if step > 0 and finer // step <= coarser <= -(-finer // step):
            return step
    return 0


def _obstacle(volume: Volume, version: str) -> str | None:
    """Why labels and tables would not fit the output."""
    assert volume.ome_image
    image, attributes, level = volume.ome_image
    own = ome.version_of(attributes, volume.metadata["zarr_format"])
    if reason := attachments.storage_obstacle(image, own, version):
        return reason
    if level != ome.level_paths(attributes)[0]:
        return "the output is made from another level than the first"
    try:
        stated = assemble(read_level(image, attributes, level), image, ReadOptions())
    except InputError:
        stated = None
    if stated is None or (stated.axes, stated.geometry) != (volume.axes, volume.geometry):
        return "input.axes, input.spacing or input.unit gives the output other coordinates"
    if not isinstance(volume.voxels, FileVoxels) and _has_labels_by_channel(volume):
        return "the labels have channels, and input.channels changes the image's"
    return None


def _has_labels_by_channel(volume: Volume) -> bool:
    return any(labels.length("c") > 1 for labels in label_images(volume, []).values())
