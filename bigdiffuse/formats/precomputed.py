"""Neuroglancer's precomputed volumes, through tensorstore."""

from __future__ import annotations

import math
import re
from typing import Any

from bigdiffuse.boxes import Grid, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stacking import squeezed
from bigdiffuse.formats.common.stored import Axis, Stored, choose_dataset
from bigdiffuse.formats.common.tensorstores import check_chunks, json_in, open_array
from bigdiffuse.storage import Location

_CHUNK_NAME = re.compile("_".join([r"-?\d+--?\d+"] * 3) + r"|[0-9a-f]+\.shard")
# With this many groups of chunks for each shard, a hash leaves none empty.
_CROWDED = 30


def recognises(location: Location) -> bool:
    return {"scales", "data_type"} <= json_in(location / "info").keys()


def read(location: Location, options: ReadOptions) -> Stored:
    if not recognises(location):
        raise InputError(f"{location} has no `info` file of a precomputed volume. Check the path.")
    info, notices = json_in(location / "info"), list[str]()
    keys = [scale["key"] for scale in info["scales"]]
    finest = min(info["scales"], key=lambda scale: math.prod(scale["resolution"]))["key"]
    number = keys.index(choose_dataset(location, keys, options.dataset or finest))
    scale = info["scales"][number]
    spec = {"driver": "neuroglancer_precomputed", "scale_index": number}
    array, folder = open_array(spec, location), location / scale["key"]
    counts = Grid(array.shape, array.chunks).counts[:0:-1]
    expected = _shards(counts, scale["sharding"]) if scale.get("sharding") else math.prod(counts)
    check_chunks(
        folder, len(list(filter(_CHUNK_NAME.fullmatch, folder.names()))), expected, notices
    )
    if info.get("type") == "segmentation":
        notices.append(f"{location} holds the labels of a segmentation, and no grey values.")
    places = zip("xyz", scale["resolution"], scale.get("voxel_offset", (0, 0, 0)), strict=True)
    space = [Axis(name, step, first * step, "nanometer") for name, step, first in places]
    stored = Stored(array, [Axis("c"), *space[::-1]], "precomputed", (location,), notices=notices)
    stored.metadata["voxel_sources"] = (location / "info", folder)
    # A key can lead out of the volume's folder.
    stored.companions.append(folder)
    return squeezed(stored, among="c")


def _shards(counts: Index, sharding: dict[str, Any]) -> int:
    """The least number of shards for a full grid of chunks, counted along x, y and z."""
    possible, ignored = 2 ** sharding["shard_bits"], sharding["preshift_bits"]
    if sharding["hash"] != "identity":
        return possible if math.prod(counts) >> ignored >= _CROWDED * possible else 1
    # A chunk's number takes bits from its three indices in turn, and some of them are its shard's.
    bits = [(axis, 1 << n) for n in range(64) for axis in range(3) if 1 << n < counts[axis]]
    own = bits[ignored + sharding["minishard_bits"] :][: sharding["shard_bits"]]
    masks = [sum(bit for each, bit in own if each == axis) for axis in range(3)]
    return math.prod(len({i & m for i in range(n)}) for n, m in zip(counts, masks, strict=True))
