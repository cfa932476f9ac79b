"""Finding the image in a Zarr store."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import zarr

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import attributes, scaling
from bigdiffuse.formats.common.listing import is_litter
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.scenes import choose_scene
from bigdiffuse.formats.common.stored import Stored, choose_dataset, unnamed_axes
from bigdiffuse.formats.common.volume import OmeImage
from bigdiffuse.formats.zarrs import attachments, ome
from bigdiffuse.formats.zarrs.nodes import METADATA_FILES, ZarrArray, open_node
from bigdiffuse.storage import Location

RECORD_KEY = "bigdiffuse"
_CHUNK_KEY = re.compile(r"(c|\d+)([./]\d+)*")
_UNFINISHED = re.compile(r".*\.[0-9a-f]{32}\.partial")
_DEEPEST = 8
_WHOLE_PLATE = (
    "For the whole plate, give a Zarr output, or one with {scene} in its name. Or choose a field. "
)


def read(location: Location, options: ReadOptions) -> Stored:
    asked = None if options.dataset is None else str(options.dataset).strip("/")
    place = location / asked if asked else location
    node = open_node(place)
    if node is None and isinstance(open_node(location), zarr.Array):
        raise InputError(f"{location} is one array, so it has no {asked!r}. Remove input.dataset.")
    if node is None or not _is_image(node):
        found = list(_images(location, ""))
        below = [path for path in found if asked and path.startswith(f"{asked}/")]
        if options.scene is not None and (below or not asked):
            name = (below or found)[choose_scene(location, below or found, options.scene)]
        else:
            is_plate = not asked and node is not None and "plate" in ome.section(node.attrs)
            advice = _WHOLE_PLATE * is_plate
            name = choose_dataset(location, below or found, None if below else asked, advice)
        node = open_node(place := location / name)
    else:
        choose_scene(location, [None], options.scene)
    if isinstance(node, zarr.Array):
        return _read_array(node, place)
    return read_level(place, node.attrs.asdict(), ome.level_paths(node.attrs.asdict())[0])


def _is_image(node: Any) -> bool:
    return isinstance(node, zarr.Array) or bool(ome.level_paths(node.attrs.asdict()))


def _images(location: Location, path: str) -> Iterator[str]:
    node = open_node(location / path if path else location)
    if node is None or path.count("/") > _DEEPEST:
        return
    if _is_image(node):
        if not isinstance(node, zarr.Array) or node.ndim > 1:
            yield path
        return
    for name in (location / path).names():
        if name not in METADATA_FILES:
            yield from _images(location, f"{path}/{name}".lstrip("/"))


def _stored(array: Any, location: Location) -> Stored:
    voxels = ZarrArray.of(array, location)
    stored = Stored(
        voxels,
        unnamed_axes(array.ndim),
        "zarr",
        (location,),
        metadata={"zarr_format": array.metadata.zarr_format, "voxel_sources": (location,)},
    )
    if voxels.corrections:
        stored.metadata["reading"] = {"chunk names": "not as the metadata says"}
        stored.notices.append(
            f"The chunks of {location} are named with another separator than its metadata says, "
            "and are read as they are named. Other programs may show only the fill value."
        )
    return stored


def read_level(image: Location, group_attributes: dict[str, Any], path: str) -> Stored:
    array = open_node(image / path)
    if not isinstance(array, zarr.Array):
        raise InputError(f"{image} is incomplete: its metadata names the missing array {path!r}.")
    stored = _stored(array, image / path)
    stored.sources = (image,)
    stored.metadata["ome_image"] = OmeImage(image, group_attributes, path)
    ome.adopt(stored, group_attributes, path)
    return stored


def _read_array(array: Any, location: Location) -> Stored:
    if enclosing := _enclosing_image(location):
        return read_level(*enclosing)
    stored, own = _stored(array, location), array.attrs.asdict()
    if not (attributes.KEY in own and attributes.restore(stored, own[attributes.KEY])):
        names = getattr(array.metadata, "dimension_names", None)
        attributes.adopt_conventions(stored, own, names)
        _adopt_coordinates(stored, names or own.get("_ARRAY_DIMENSIONS") or (), location)
    # In version 2, xarray's mark of a missing value is the fill value. Others leave that at 0.
    fill = array.fill_value if "_ARRAY_DIMENSIONS" in own else None
    if array.dtype.kind in "iuf":
        scaling.unpack_cf(stored, own, fill or None)
    return stored


def _adopt_coordinates(stored: Stored, names: Sequence[Any], location: Location) -> None:
    """Take axis names and steps from xarray's coordinates.

    xarray keeps the places along each dimension in an array of that name, beside the image.
    """
    for number, (name, length) in enumerate(zip(names, stored.array.shape, strict=False)):
        if not re.fullmatch(r"\w[\w -]*", str(name or "")):
            continue
        try:
            array = open_node(place := location.parent / name)
        except (PermissionError, NotADirectoryError):
            continue
        if isinstance(array, zarr.Array) and array.shape == (length,) and array.dtype.kind in "iuf":
            places = ZarrArray.of(array, place).read(Box.of_shape(array.shape))
            attributes.adopt_dimension(stored, number, name, places, array.attrs.asdict())
            stored.companions.append(place)


def _enclosing_image(location: Location) -> tuple[Location, dict[str, Any], str] | None:
    """Find the image of which an array is a level, since that holds its geometry."""
    path = location.name
    for _ in range(2):
        location = location.parent
        try:
            group = open_node(location)
        except (OSError, ValueError, KeyError):
            # The user may have access to the array alone.
            return None
        if group is not None and path in ome.level_paths(group.attrs.asdict()):
            return location, group.attrs.asdict(), path
        if not location.is_local and "/" not in location.url.split("://", 1)[1]:
            break
        path = f"{location.name}/{path}"
    return None


def read_record(location: Location) -> dict[str, Any] | None:
    record = open_node(location).attrs.get(RECORD_KEY)
    return record if isinstance(record, dict) else None


def is_volume(location: Location) -> bool:
    """Tell whether every file belongs to one array, or to the levels of one image.

    Labels and tables count only while they are as a run copied them.
    """
    node = open_node(location)
    if isinstance(node, zarr.Array):
        if node.ndim < 2 or node.dtype.kind not in "biuf":
            return False
        arrays = [""]
    else:
        arrays = [f"{path}/" for path in ome.level_paths(node.attrs.asdict())]
    if not arrays:
        return False
    copied = (read_record(location) or {}).get(attachments.KEY, {})
    names = attachments.without_copies(location, list(location.sizes()), copied)
    return all(_belongs(name, arrays) for name in names)


def _belongs(name: str, arrays: list[str]) -> bool:
    base = name.rsplit("/", 1)[-1]
    if is_litter(base) or _UNFINISHED.fullmatch(base):
        return True
    if base in METADATA_FILES:
        return any(array.startswith(name.removesuffix(base)) for array in arrays)
    return any(name.startswith(a) and _CHUNK_KEY.fullmatch(name[len(a) :]) for a in arrays)
