"""Zarr back ends on the work that a run gives them, in nanoseconds of processor time a voxel."""

import time
from collections.abc import Callable
from pathlib import Path

import tensorstore
import zarr

from benchmarks import volumes
from bigdiffuse.boxes import Box, Grid
from bigdiffuse.storage import Location
from bigdiffuse.storage.block_store import BlockStore

CORE = Box((0, 0, 0), (192, 192, 192))
WITH_HALO = Box((0, 0, 0), (216, 216, 216))


def _cost(work: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times) * 1e9 / CORE.size


def _opened(back_end: str, path: Path):
    if back_end == "tensorstore":
        spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": str(path)}}
        return tensorstore.open(spec).result()
    if back_end == "zarrs":
        with zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}):
            return zarr.open_array(path)
    return zarr.open_array(path)


def compare_back_ends(folder: Path) -> dict[str, dict[str, float]]:
    values = volumes.two_phases(384)
    source = volumes.write_tiled(folder / "in.zarr", values, values.shape)
    store = BlockStore(
        Location.parse(folder / "scratch"), Grid(values.shape, CORE.shape), 1, values.dtype
    )
    store.write_whole(values[None])
    core = values[None, *CORE.slices].copy()
    found = {
        "ours": {
            "read scratch": _cost(lambda: store.read(WITH_HALO)),
            "write scratch": _cost(lambda: store.write((0, 0, 0), core)),
        }
    }
    for name in "zarr-python", "zarrs", "tensorstore":
        scratch, given = _opened(name, folder / "scratch"), _opened(name, source)
        found[name] = {
            "read scratch": _cost(lambda a=scratch: a[:, *WITH_HALO.slices].__array__()),
            "write scratch": _cost(
                lambda a=scratch: a.__setitem__((slice(None), *CORE.slices), core)
            ),
            "read input": _cost(lambda a=given: a[:128, :256, :256].__array__())
            * CORE.size
            / 2**23,
        }
    return found
