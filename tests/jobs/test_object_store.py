"""Input, scratch and output on moto's S3 server, on loopback."""

import io
import logging

import numpy as np
import pytest
import s3fs
import tifffile
import zarr
from moto.server import ThreadedMotoServer

import bigdiffuse
from bigdiffuse.cli.main import main
from tests.jobs.support import as_file, job, noisy, read, run_until, save

SECRET = "dummy-secret-that-must-not-leak"


@pytest.fixture
def store(monkeypatch, caplog):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    caplog.set_level(logging.ERROR, "werkzeug")
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "dummy", "secret": SECRET, "endpoint_url": endpoint}
    filesystem = s3fs.S3FileSystem(**options, use_listings_cache=False)
    filesystem.mkdir("bucket")
    yield filesystem, options
    filesystem.rm("bucket", recursive=True)
    server.stop()


def test_a_run_in_an_object_store_resumes_and_equals_the_local_one(capsys, store):
    filesystem, options = store
    save(noisy((20, 40, 64)), chunks=(10, 20, 32))
    filesystem.put("in.zarr", "bucket/in.zarr", recursive=True)
    compute = {"workers": 2, "memory": "1GiB", "block": [20, 20, 32]}
    remote = job(
        compute | {"scratch": "s3://bucket/work", "storage_options": options},
        {"path": "s3://bucket/in.zarr", "storage_options": options},
        {"path": "s3://bucket/out.zarr", "storage_options": options},
    )
    run_until(remote, "round 2 of about 3, advance", skip=1)
    assert not filesystem.exists("bucket/out.zarr")
    assert not any(SECRET.encode() in filesystem.cat_file(f) for f in filesystem.find("bucket"))
    first, second, *_ = (f for f in filesystem.find("bucket/work") if "generation-1/c/" in f)
    filesystem.rm_file(first)
    filesystem.pipe_file(second, b"cut short")

    assert main(["run", as_file(remote)]) == 0
    log = capsys.readouterr().err
    assert "Continuing" in log
    assert SECRET not in log
    assert sorted(filesystem.ls("bucket")) == ["bucket/in.zarr", "bucket/out.zarr"]
    result = zarr.open_array("s3://bucket/out.zarr", mode="r", storage_options=options)
    assert SECRET not in str(dict(result.attrs))
    bigdiffuse.run(job(compute))
    np.testing.assert_array_equal(result[...], read())
    assert bigdiffuse.run(remote)["status"] == "already finished"


@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_an_output_in_an_object_store_is_replaced(store, name):
    filesystem, options = store
    values = save(noisy((20, 40, 64)))
    output = {"path": f"s3://bucket/{name}", "storage_options": options}
    bigdiffuse.run(job(output=output, time=0))
    bigdiffuse.run(job(output=output), overwrite=True)
    if name == "out.tif":
        result = tifffile.imread(io.BytesIO(filesystem.cat_file("bucket/out.tif")))
    else:
        result = zarr.open_array(output["path"], mode="r", storage_options=options)[...]
    np.testing.assert_array_equal(result, bigdiffuse.diffuse(values, time=1.5, threshold=0.05))
