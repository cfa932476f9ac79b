"""Input, scratch and output in S3, which need not behave."""

import io
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
from werkzeug import Response

import bigdiffuse
from bigdiffuse import InputError
from bigdiffuse.cli.main import main
from tests.jobs.support import as_file, blocks, job, noisy, read, run_until, save
from tests.marks import slow
from tests.object_store import SECRET, failure, refusing_removals

SHAPE = (20, 40, 64)


def result(store, key):
    return read(store.get_folder(key, Path("fetched")))


def expected(values, time=1.5):
    return bigdiffuse.diffuse(values, time=time, threshold=0.05)


@pytest.mark.slow
def test_a_run_in_an_object_store_resumes_and_equals_the_local_one(capsys, store):
    save(noisy(SHAPE), chunks=(10, 20, 32))
    store.put_folder(Path("in.zarr"), "in.zarr")
    compute = {"workers": 2, "memory": "1GiB", "block": [20, 20, 32]}
    scratch = {"scratch": store.url("work"), "storage_options": store.options}
    remote = job(compute | scratch, store.place("in.zarr"), store.place("out.zarr"))
    run_until(remote, "round 2 of about 3, advance", skip=1)
    assert not store.contents("out.zarr/")
    assert not any(SECRET.encode() in data for data in store.contents().values())
    first, second, *_ = (key for key in store.contents("work") if "generation-1/c/" in key)
    store.delete(first)
    store.put(second, b"cut short")

    assert main(["run", as_file(remote)]) == 0
    log = capsys.readouterr().err
    assert "Continuing" in log
    assert SECRET not in log
    assert {key.partition("/")[0] for key in store.contents()} == {"in.zarr", "out.zarr"}
    assert SECRET.encode() not in store.get("out.zarr/zarr.json")
    bigdiffuse.run(job(compute))
    np.testing.assert_array_equal(result(store, "out.zarr"), read())
    assert bigdiffuse.run(remote)["status"] == "already finished"


@pytest.mark.parametrize("name", [slow("out.tif"), "out.zarr"])
def test_an_output_in_an_object_store_is_replaced(store, name):
    values = save(noisy(SHAPE))
    bigdiffuse.run(job(output=store.place(name), time=0))
    bigdiffuse.run(job(output=store.place(name)), overwrite=True)
    found = tifffile.imread(io.BytesIO(store.get(name))) if "tif" in name else result(store, name)
    np.testing.assert_array_equal(found, expected(values))


def test_an_outputs_name_is_no_pattern(store):
    values = save(noisy(SHAPE))
    for name in "scan1.zarr", "scan2.zarr":
        store.put_folder(Path("in.zarr"), name)
    before = store.contents()
    bigdiffuse.run(job(input=store.place("scan1.zarr"), output=store.place("scan[12].zarr")))
    assert {
        k: v for k, v in store.contents().items() if not k.startswith("scan[12].zarr/")
    } == before
    np.testing.assert_array_equal(result(store, "scan[12].zarr"), expected(values))


@pytest.mark.parametrize(
    ("folder", "meddle"), [("run[2024]", None), slow("run", refusing_removals)]
)
def test_a_restart_takes_nothing_from_the_run_before(scheduler, store, folder, meddle):
    values, store.meddle = save(noisy(SHAPE)), meddle
    compute = blocks(scheduler, SHAPE, halo_tolerance=0)
    settings = partial(job, compute, output=store.place(f"{folder}/out.zarr"))
    run_until(settings(time=0.5), "writing", skip=0)
    report = bigdiffuse.run(settings(time=1), overwrite=True, restart=True)
    assert report["diffusion"]["time"] == 1
    np.testing.assert_array_equal(result(store, f"{folder}/out.zarr"), expected(values, 1))
    assert bool(store.keys(f"{folder}/out.zarr.bigdiffuse")) == bool(meddle)


@pytest.mark.parametrize("code", ["AccessDenied", None])
@pytest.mark.slow
def test_an_output_that_cannot_be_removed_stays_whole(capsys, monkeypatch, store, code):
    monkeypatch.setattr("bigdiffuse.storage.retrying.PAUSES", ())
    values, output = save(noisy(SHAPE)), store.place("out.zarr")
    bigdiffuse.run(job(output=output, time=1))
    before, store.meddle = store.contents("out.zarr/"), partial(refusing_removals, code=code)
    words = ["run", as_file(job(output=output, time=8)), "--overwrite", "--restart"]
    assert main(words) != 0
    assert re.search("Error: .*(Cannot remove|still there).*out.zarr", capsys.readouterr().err)
    assert store.contents("out.zarr/") == before
    store.meddle = None
    assert main(words) == 0
    np.testing.assert_array_equal(result(store, "out.zarr"), expected(values, 8))


def test_a_mistyped_bucket_is_not_created(store):
    save(noisy(SHAPE))
    output = {"path": "s3://mistyped/out.zarr", "storage_options": store.options}
    with pytest.raises(InputError, match="bucket mistyped does not exist"):
        bigdiffuse.run(job(output=output))
    assert "mistyped" not in [bucket["Name"] for bucket in store.client.list_buckets()["Buckets"]]


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_policy_for_one_prefix_is_enough(store, name):
    outside = []

    def policy(request):
        key = request.path.removeprefix(f"/{store.bucket}").lstrip("/")
        if "delete" not in request.args and not (key or request.args.get("prefix", "")).startswith(
            "lab/"
        ):
            outside.append(request)
            return failure("AccessDenied", 403)
        is_missing = key and request.method in ("GET", "HEAD") and key not in store.keys(key)
        return failure("AccessDenied", 403) if is_missing and ".zarr/" not in key else None

    save(noisy(SHAPE))
    store.meddle = policy
    assert bigdiffuse.run(job(output=store.place(f"lab/{name}")))["diffusion"]["time"] == 1.5
    assert not outside


@pytest.mark.slow
def test_a_file_of_600_gib_is_published_and_the_old_one_stays_until_then(store):
    """The store only claims that size for the staged file, and takes note of the parts."""
    size, spans, name = 600 * 2**30, {}, "out.tif"
    save(noisy(SHAPE))
    bigdiffuse.run(job(output=store.place(name), time=0))
    old = store.get(name)

    def pretend(request):
        is_staged = request.path.endswith(f"staged/{name}")
        if is_staged and request.method == "HEAD" and store.keys(request.path.split("/", 2)[2]):
            return Response(headers={"Content-Length": size, "ETag": '"a"'})
        if "partNumber" in request.args:
            span = request.headers["x-amz-copy-source-range"].removeprefix("bytes=")
            spans[int(request.args["partNumber"])] = tuple(map(int, span.split("-")))
            valid = max(spans) <= 10_000
            done = Response('<CopyPartResult><ETag>"a"</ETag></CopyPartResult>')
            return done if valid else failure("InvalidArgument", 400)
        if "uploadId" in request.args and request.method == "POST":
            assert store.get(name) == old
            return Response("<CompleteMultipartUploadResult></CompleteMultipartUploadResult>")
        return None

    store.meddle = pretend
    assert bigdiffuse.run(job(output=store.place(name)), overwrite=True)["status"] == "finished"
    starts, ends = np.transpose([spans[number + 1] for number in range(len(spans))])
    assert [*starts, size] == [0, *(ends + 1)]
    assert (ends - starts).max() < 5 * 2**30
