"""A changed input is noticed and named, on a disk and on a web server."""

import hashlib
import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import bigdiffuse
from bigdiffuse import InputError
from tests.jobs.support import job, noisy, save

SHAPE = (16, 16, 32)


class Handler(SimpleHTTPRequestHandler):
    def end_headers(self):
        if self.server.tags and (file := Path(self.translate_path(self.path))).is_file():
            self.send_header("ETag", hashlib.sha256(file.read_bytes()).hexdigest())
        super().end_headers()

    def list_directory(self, path):
        return super().list_directory(path) if self.server.lists else self.send_error(404)

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=Path.cwd())) as server:
        server.tags = server.lists = True
        server.job = job(input={"path": f"http://127.0.0.1:{server.server_port}/in.zarr"})
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_chunk_that_is_rewritten_on_a_web_server_is_named(server, caplog):
    save(noisy(SHAPE), chunks=(8, 16, 32), compressors=None)
    bigdiffuse.run(server.job)
    assert bigdiffuse.run(server.job)["status"] == "already finished"
    assert "cannot always be detected" not in caplog.text
    Path("in.zarr/c/1/0/0").write_bytes(Path("in.zarr/c/0/0/0").read_bytes())
    with pytest.raises(InputError, match=r"the file in\.zarr/c/1/0/0 has changed"):
        bigdiffuse.run(server.job)


@pytest.mark.parametrize("lacking", ["tags", "lists"])
def test_a_server_that_hides_changes_gets_a_warning(server, caplog, lacking):
    setattr(server, lacking, False)
    save(noisy(SHAPE))
    bigdiffuse.run(server.job)
    caplog.clear()
    assert bigdiffuse.run(server.job)["status"] == "already finished"
    assert "cannot always be detected" in caplog.text


@pytest.mark.parametrize(
    ("chunks", "change", "words"),
    [
        ((8, 16, 32), os.utime, "the file in.zarr/c/1/0/0 has changed"),
        ((8, 16, 32), os.unlink, "the file in.zarr/c/1/0/0 is gone"),
        ((1, 1, 32), os.utime, "in.zarr/c/1/0/0 is the newest"),
    ],
)
def test_a_refusal_names_the_file(chunks, change, words):
    save(noisy(SHAPE), chunks=chunks)
    bigdiffuse.run(job())
    change("in.zarr/c/1/0/0")
    with pytest.raises(InputError, match=words):
        bigdiffuse.run(job())
