"""N5, Neuroglancer precomputed and zipped Zarr."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import tensorstore
import zarr

from bigdiffuse.formats import Geometry, inventory
from tests.formats.instruments.support import assert_notes, assert_reads, assert_refused
from tests.formats.support import load, noise, save, volume_of

VALUES = noise((6, 10, 12)) + 1
NM = "nanometer"


def write_n5(folder, values=VALUES, **attributes):
    metadata = {"blockSize": [4] * values.ndim, "compression": {"type": "gzip"}} | attributes
    spec = {"driver": "n5", "kvstore": f"file://{folder}/", "metadata": metadata}
    store = tensorstore.open(spec, create=True, dtype=values.dtype, shape=values.T.shape).result()
    store.write(values.T).result()
    return folder


@pytest.mark.parametrize(
    "attributes",
    [
        {"pixelResolution": {"dimensions": [4, 5, 40], "unit": "nm"}},
        {
            "pixelResolution": {"dimensions": [2, 2.5, 40], "unit": "nm"},
            "downsamplingFactors": [2, 2, 1],
        },
        {"resolution": [4, 5, 40], "units": ["nm"] * 3, "axes": ["x", "y", "z"]},
        {"transform": {"axes": ["z", "y", "x"], "scale": [40, 5, 4], "units": ["nm"] * 3}},
    ],
)
def test_n5_voxel_sizes(tmp_path, attributes):
    assert_reads(write_n5(tmp_path / "a", **attributes), VALUES, "zyx", (40, 5, 4), NM)


def test_n5_groups_and_levels(tmp_path):
    root, coarse = tmp_path / "a.n5", VALUES[:, ::2, ::2]
    write_n5(root / "em/s0")
    write_n5(root / "em/s1", coarse)
    group = {"resolution": [4, 5, 40], "units": ["nm"] * 3, "scales": [[1, 1, 1], [2, 2, 1]]}
    (root / "em/attributes.json").write_text(json.dumps(group))
    assert_reads(root, VALUES, "zyx", (40, 5, 4), NM)
    assert_reads(root, coarse, "zyx", (40, 10, 8), NM, dataset="em/s1")
    assert_reads(root / "em", VALUES, "zyx")
    write_n5(root / "more", np.stack([VALUES] * 2))
    assert_refused(root, "input.dataset to one of: em, more")
    assert_refused(root, "input.axes", dataset="more")


def test_n5_with_chunks_missing(tmp_path):
    root = write_n5(tmp_path / "a.n5")
    assert not any("are missing" in notice for notice in load(root).notices)
    (root / "0/0/0").unlink()
    assert_notes(load(root), "1 of the 18 files")
    for name in "012":
        shutil.rmtree(root / name)
    assert_refused(root, "no chunks")


SHARDING = {"@type": "neuroglancer_uint64_sharded_v1", "hash": "identity", "preshift_bits": 1}


@pytest.mark.parametrize("sharding", [None, SHARDING | {"minishard_bits": 1, "shard_bits": 2}])
def test_precomputed(tmp_path, sharding):
    values = np.stack([VALUES, VALUES + 1])
    for step in 2, 1:
        own = values[..., ::step]
        scale = {"size": own.shape[:0:-1], "resolution": [4 * step, 5, 40], "chunk_size": [4] * 3}
        scale |= {"encoding": "raw", "voxel_offset": [-2, 0, 3], "sharding": sharding}
        spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{tmp_path}/"}
        spec["multiscale_metadata"] = {"type": "image", "data_type": "uint16", "num_channels": 2}
        tensorstore.open(spec | {"scale_metadata": scale}, create=True).result().write(
            own.T
        ).result()
    volume = assert_reads(tmp_path, values, "czyx", (40, 5, 4), NM)
    assert (volume.geometry.origin, volume.notices) == ((120, 0, -8), ())
    assert_reads(tmp_path, values[..., ::2], "czyx", (40, 5, 8), NM, dataset="8_5_40")
    first, *others = sorted((tmp_path / "4_5_40").iterdir())
    first.unlink()
    assert_notes(load(tmp_path), "are missing")
    for chunk in others:
        chunk.rename(f"{chunk}.gz")
    assert_refused(tmp_path, "no chunks")


@pytest.mark.parametrize(
    ("name", "inside", "packing", "options"),
    [
        ("a.ozx", "", zipfile.ZIP_STORED, {"chunks": (2, 4, 4), "shards": (4, 8, 8)}),
        ("a.ome.zarr.zip", "a.ome.zarr/", zipfile.ZIP_DEFLATED, {"ome_version": "0.4"}),
        ("download.zip", "", zipfile.ZIP_DEFLATED, {"chunks": (2, 4, 4), "shards": (4, 8, 8)}),
    ],
)
def test_zipped_ome_zarr(tmp_path, name, inside, packing, options):
    folder, path = tmp_path / "a.ome.zarr", tmp_path / name
    save(volume_of(VALUES, geometry=Geometry((40, 5, 4), (0, 0, 0), NM)), folder, **options)
    with zipfile.ZipFile(path, "w", packing) as archive:
        for file in folder.rglob("*"):
            archive.write(file, f"{inside}{file.relative_to(folder)}")
    volume = assert_reads(path, VALUES, "zyx", (40, 5, 4), NM)
    assert inventory(volume).fingerprint["bytes"] == str(path.stat().st_size)
    os.truncate(path, path.stat().st_size // 2)
    assert_refused(path, "truncated")


def test_a_zipped_group_is_read_by_another_process(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "a.zarr.zip", mode="w") as store:
        group = zarr.create_group(store)
        group.create_array("raw", data=VALUES)
        group.create_array("other", data=VALUES[0])
    assert_refused(tmp_path / "a.zarr.zip", "one of: other, raw")
    voxels = load(tmp_path / "a.zarr.zip", dataset="raw").voxels
    code = (
        "import pickle, sys; from bigdiffuse.boxes import Box; v = pickle.load(sys.stdin.buffer); "
        "print(v.read(Box.of_shape(v.shape)).sum())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(voxels))
    assert int(printed) == VALUES.sum()


@pytest.mark.parametrize(
    ("key", "axes"), [("Slices", "zyx"), ("Frames", "tyx"), ("Channels", "cyx")]
)
def test_n5_with_imagej_attributes(tmp_path, key, axes):
    own = {"numChannels": 1, "numSlices": 1, "numFrames": 1, f"num{key}": 6, "pixelUnit": "nm"}
    path = write_n5(tmp_path / "a.n5", pixelWidth=4, pixelHeight=5, pixelDepth=40, **own)
    assert_reads(path, VALUES, axes, (40, 5, 4)[axes[0] != "z" :], NM)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("axes", ["zyx", "tyx"])
def test_n5_with_the_attributes_of_ome_zarr(tmp_path, axes, order):
    write_n5(tmp_path / "a.n5/s0")
    scale = {"type": "scale", "scale": [40, 5, 4][::order]}
    image = {
        "axes": [{"name": a, "unit": "second" if a == "t" else NM} for a in axes[::order]],
        "datasets": [{"path": "s0", "coordinateTransformations": [scale]}],
    }
    (tmp_path / "a.n5/attributes.json").write_text(json.dumps({"multiscales": [image]}))
    assert_reads(tmp_path / "a.n5", VALUES, axes, (40, 5, 4)[axes[0] != "z" :], NM)
