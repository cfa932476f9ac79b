import numpy as np
import pytest
import zarr

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.storage import Location
from bigdiffuse.storage.block_store import BlockStore


@pytest.mark.parametrize("dtype", ["bool", "uint16", "float16", "float32", "float64"])
@pytest.mark.parametrize(
    ("shape", "cell"),
    [((70, 65, 131), (64, 64, 64)), ((5, 300, 401), (1, 300, 401)), ((40, 50, 60), (37, 11, 59))],
)
def test_any_box_reads_back_and_zarr_reads_it_too(tmp_path, shape, cell, dtype):
    random = np.random.default_rng(0)
    values = random.integers(0, 2 if dtype == "bool" else 2000, (2, *shape)).astype(dtype)
    store = BlockStore(Location.parse(tmp_path / "store"), Grid(shape, cell), 2, values.dtype)
    store.write_whole(values)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "store", mode="r")[...], values)
    for _ in range(10):
        ends = np.sort(random.integers(0, shape, (2, 3)), axis=0)
        box = Box(tuple(ends[0].tolist()), tuple((ends[1] + 1).tolist()))
        np.testing.assert_array_equal(store.read(box), values[:, *box.slices])
