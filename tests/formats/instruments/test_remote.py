"""The same voxels from a URL as from a disk."""

import uuid

import fsspec
import numpy as np
import pytest

from tests.formats.instruments.support import assert_refused
from tests.formats.support import load, voxels_of


@pytest.fixture
def uploaded(shared):
    store, root = fsspec.filesystem("memory"), f"/{uuid.uuid4().hex}"

    def upload(name):
        folder = (shared / name).parent
        store.put(f"{folder}/", root, recursive=True)
        return f"memory://{root}/{(shared / name).name}"

    yield upload
    store.rm(root, recursive=True)


@pytest.mark.parametrize(
    "name",
    [
        *(f"samples/instruments/{name}" for name in ("cluster.nd2", "xz-example.lif", "dicom-ct")),
        "samples/instruments/txrm_test_chip_tomo.txrm",
        *(f"cases/containers/{name}" for name in ("dicom", "image.ozx", "scan.vgi", "pair.hdr")),
        *(f"cases/{name}" for name in ("imaris/cells.ims", "bigdataviewer/bdv.xml")),
    ],
)
def test_a_url(shared, uploaded, name):
    scene = "xzy" if name.endswith(".lif") else None
    here, there = load(shared / name, scene=scene), load(uploaded(name), scene=scene)
    np.testing.assert_array_equal(voxels_of(there), voxels_of(here))
    assert there.geometry == here.geometry


@pytest.mark.parametrize("name", ["samples/instruments/mosaic_test.czi", "cases/containers/vol.n5"])
def test_what_must_be_on_a_disk(uploaded, name):
    assert_refused(uploaded(name), "must be on a local or mounted")
