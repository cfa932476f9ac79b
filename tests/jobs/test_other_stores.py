"""Object stores and web servers that are older, slower or stricter than moto."""

import base64
import hashlib
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import tifffile
from s3fs import S3FileSystem

import bigdiffuse
from bigdiffuse import InputError, RunError
from bigdiffuse.storage import Location, s3
from tests.jobs.support import blocks, job, noisy, read, run_until, save
from tests.object_store import failure, object_store, self_signed

SHAPE = (8, 32, 64)


@pytest.fixture
def tls_store(tmp_path):
    with object_store(self_signed(tmp_path / "store.pem")) as running:
        yield running


def has_its_md5(request):
    digest = base64.b64encode(hashlib.md5(request.get_data()).digest()).decode()
    return request.headers.get("Content-MD5") == digest


def refusing_chunks(request):
    framed = request.headers.get("x-amz-content-sha256", "").startswith("STREAMING")
    return failure("MissingContentLength", 411) if framed else None


def wanting_md5(request):
    if request.method == "DELETE":
        return failure("TheTestWantsManyKeysInOneRequest", 405)
    is_wrong = "delete" in request.args and not has_its_md5(request)
    return failure("InvalidRequest", 400) if is_wrong else None


def refusing_newer_checksums(request):
    return failure("InvalidArgument", 400) if "x-amz-checksum-crc32" in request.headers else None


@pytest.mark.slow
@pytest.mark.parametrize("meddle", [refusing_chunks, wanting_md5, refusing_newer_checksums])
def test_an_older_store_over_tls_needs_no_settings(tls_store, meddle):
    values, tls_store.meddle = save(noisy(SHAPE)), meddle
    bigdiffuse.run(job(output=tls_store.place("out.zarr"), time=0))
    assert {key.partition("/")[0] for key in tls_store.contents()} == {"out.zarr"}
    np.testing.assert_array_equal(read(tls_store.get_folder("out.zarr", Path("got"))), values)


def test_each_upload_carries_a_checksum_that_any_store_knows(tls_store, monkeypatch):
    monkeypatch.setattr(s3, "_UPLOAD_PART", 1)
    checked = []
    tls_store.meddle = lambda r: checked.append(has_its_md5(r)) if r.method == "PUT" else None
    Path("file").write_bytes(b"ab")
    monkeypatch.setattr(s3, "MOST_PARTS", 1)
    Location(tls_store.url("whole"), tls_store.options).write(b"data")
    Location(tls_store.url("in-parts"), tls_store.options).take_over(Location.parse("file"))
    assert checked == [True, True]
    assert tls_store.contents() == {"whole": b"data", "in-parts": b"ab"}


@pytest.mark.slow
@pytest.mark.parametrize("part_bytes", [2**30, 1])
def test_a_slow_copy_is_waited_for(store, monkeypatch, part_bytes):
    monkeypatch.setattr(S3FileSystem, "read_timeout", 0.2)
    monkeypatch.setattr(s3, "_COPY_PART", part_bytes)
    monkeypatch.setattr(s3, "MOST_PARTS", 1)
    begun = []

    def slowly(request):
        if "x-amz-copy-source" in request.headers or "uploadId" in request.args:
            is_first = request.url not in begun
            begun.append(request.url)
            time.sleep(0.5 * is_first)

    store.put("a", b"data")
    store.meddle = slowly
    Location(store.url("b"), store.options).copy_from(Location(store.url("a")), [""])
    assert store.get("b") == b"data"
    assert len(begun) == len(set(begun)) > 0


def test_a_request_that_times_out_is_reported(store, caplog):
    def once(_):
        store.meddle = None
        time.sleep(0.5)

    store.put("a", b"data")
    store.meddle, options = once, store.options | {"config_kwargs": {"read_timeout": 0.2}}
    with caplog.at_level("INFO", "bigdiffuse"):
        assert Location(store.url("a"), options).read() == b"data"
    assert "did not answer in time" in caplog.text


def expired(_):
    return failure("ExpiredToken", 400)


@pytest.mark.parametrize("end", ["input", "output"])
def test_an_expired_token_is_named(store, end):
    save(noisy(SHAPE))
    store.meddle = expired
    with pytest.raises(RunError, match=f"credentials for s3://{store.bucket} have expired. Renew"):
        bigdiffuse.run(job(**{end: store.place("scan.zarr")}))


@pytest.mark.slow
def test_a_token_that_expires_under_the_workers_is_named_and_the_run_continues(store, scheduler):
    values = save(noisy(SHAPE), chunks=(8, 16, 16))
    store.put_folder(Path("in.zarr"), "in.zarr")
    settings = job(blocks(scheduler, (8, 8, 16)), store.place("in.zarr"), time=0)
    run_until(settings, "copying")

    def expiring(request):
        if "/c/" in request.path:
            store.meddle = expired

    store.meddle = expiring
    with pytest.raises(RunError, match="have expired"):
        bigdiffuse.run(settings)
    store.meddle = None
    bigdiffuse.run(settings)
    np.testing.assert_array_equal(read(), values)


class WithoutRanges(SimpleHTTPRequestHandler):
    def send_head(self):
        if "Expires=" in self.path:
            return self.send_error(403, explain="Request has expired")
        return super().send_head()

    def end_headers(self):
        if self.server.admits_it:
            self.send_header("Accept-Ranges", "none")
        super().end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture(params=[False, True], ids=["silently", "openly"])
def site(request):
    handler = partial(WithoutRanges, directory=Path.cwd())
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.admits_it = request.param
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", ["in.tif", "in.npy"])
def test_a_server_that_ignores_ranges_is_named(site, name):
    (np.save if name == "in.npy" else tifffile.imwrite)(name, noisy((8, 256, 256)))
    with pytest.raises(InputError, match=f"server of {site}/{name} ignores Range"):
        bigdiffuse.run(job(input={"path": f"{site}/{name}"}, time=0))


def test_a_whole_file_is_never_taken_for_a_range(site):
    Path("file").write_bytes(b"0123456789")
    assert list(Location(f"{site}/file").read_ranges([(0, 2)])) == [b"01"]
    with pytest.raises(InputError, match="ignores Range"):
        list(Location(f"{site}/file").read_ranges([(4, 2)]))


@pytest.mark.slow
def test_shards_on_a_server_that_ignores_ranges_are_named(site, scheduler):
    save(noisy(SHAPE), chunks=(8, 16, 16), shards=SHAPE)
    with pytest.raises(InputError, match="ignores Range"):
        bigdiffuse.run(job(blocks(scheduler), {"path": f"{site}/in.zarr"}, time=0))


def test_an_expired_link_is_named_but_not_shown(site):
    with pytest.raises(RunError, match=r"in\.tif.* have expired") as raised:
        bigdiffuse.run(job(input={"path": f"{site}/in.tif?Expires=1&Signature=hunter2"}))
    assert "hunter2" not in str(raised.value)
