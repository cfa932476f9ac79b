"""A changed input is noticed and named, on a disk and on a web server."""

import hashlib
import os
import shutil
import signal
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse import InputError, Stopped
from bigdiffuse.storage import Location
from tests.jobs.support import (
    COMMAND,
    as_file,
    blocks,
    command,
    job,
    noisy,
    read,
    round_is_done,
    run_watched,
    save,
    wait_for,
)

SHAPE, LARGER = (16, 16, 32), (24, 48, 32)
FIXED = {"time_step": "fixed", "rescale_trace": False}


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


def link_to(target):
    """Turn the link in one step, so that no worker finds the input missing."""
    Path("new link").symlink_to(target)
    Path("new link").replace("in.zarr")


def swap_in(other="other.zarr", how="copy"):
    """Replace in.zarr. Returns the function that restores it, with its times of modification."""
    if how == "link":
        link_to(other)
        return lambda: link_to("first.zarr")
    if how == "rename":
        moves = [("in.zarr", "kept.zarr"), (other, "in.zarr")]
        [Path(a).rename(b) for a, b in moves]
        return lambda: [Path(b).rename(a) for a, b in reversed(moves)]
    shutil.copytree("in.zarr", "kept.zarr")
    shutil.copytree(other, "in.zarr", dirs_exist_ok=True)
    return lambda: shutil.copytree("kept.zarr", "in.zarr", dirs_exist_ok=True)


@pytest.fixture
def two_inputs():
    save(noisy(LARGER, seed=1), "other.zarr", chunks=(8, 16, 32))
    values = save(noisy(LARGER), chunks=(8, 16, 32))
    return bigdiffuse.diffuse(values, **FIXED, time=0.5, threshold=0.05)


def one_pass(scheduler, **more):
    return job(blocks(scheduler, (8, 16, 32), halo_tolerance=0), **FIXED, time=0.5, **more)


def after_blocks(**actions):
    """A listener that calls `at_3` once three blocks are done, and so on."""
    seen = set()

    def listen(label, done):
        if "advance" in label and done not in seen:
            seen.add(done)
            actions.get(f"at_{len(seen)}", lambda: None)()

    return listen


class Killed(BaseException):
    """Like SIGKILL, it gives the run no chance to look at its input."""


@pytest.fixture
def unwatched(monkeypatch):
    """As if the driver were suspended meanwhile, or other files changed than the one it polls."""
    monkeypatch.setattr("bigdiffuse.jobs.durable.input_watch.InputWatch.check", lambda _: None)


@pytest.mark.parametrize("ending", [InputError, Stopped, Killed])
def test_blocks_of_a_swapped_input_are_never_trusted(scheduler, two_inputs, caplog, ending):
    def swap():
        # All but the file that the driver polls, so that the run goes on.
        shutil.copytree("in.zarr", "kept.zarr")
        polled = next(Location.parse("in.zarr").files()).name
        for name in set(Location.parse("other.zarr").sizes()) - {polled}:
            Path(f"other.zarr/{name}").replace(f"in.zarr/{name}")

    def end():
        if ending is not InputError:
            raise ending

    with pytest.raises(ending):
        run_watched(one_pass(scheduler), after_blocks(at_2=swap, at_7=end))
    with pytest.raises(InputError, match="has changed") as refusal:
        bigdiffuse.run(one_pass(scheduler))
    shutil.copytree("kept.zarr", "in.zarr", dirs_exist_ok=True)
    bigdiffuse.run(one_pass(scheduler))
    np.testing.assert_array_equal(read(), two_inputs)
    assert "Restore" not in str(refusal.value)
    assert "Starting anew" in caplog.text


@pytest.mark.parametrize("how", ["copy", "rename", "link"])
@pytest.mark.usefixtures("unwatched")
def test_a_swap_that_is_undone_within_an_attempt_publishes_nothing(scheduler, two_inputs, how):
    if how == "link":
        Path("in.zarr").rename("first.zarr")
        Path("in.zarr").symlink_to("first.zarr")
    undo = []
    listener = after_blocks(at_2=lambda: undo.append(swap_in(how=how)), at_7=lambda: undo[0]())
    with pytest.raises(InputError, match="changed while it was being filtered"):
        run_watched(one_pass(scheduler), listener)
    assert not Path("out.zarr").exists()
    bigdiffuse.run(one_pass(scheduler))
    np.testing.assert_array_equal(read(), two_inputs)


@pytest.mark.parametrize("partner", ["mask", "other_half"])
def test_a_swapped_folder_above_a_mask_or_half_ends_the_run(scheduler, two_inputs, partner):
    for seed, folder in enumerate(["now", "later"], 2):
        save(read("in.zarr") + noisy(LARGER, seed), f"{folder}/partner.zarr")
    save(read("in.zarr") + noisy(LARGER, 4), chunks=(8, 16, 32))
    settings = one_pass(scheduler, input={partner: "now/partner.zarr"})

    def exchange():
        for old, new in ("now", "aside"), ("later", "now"), ("aside", "later"):
            Path(old).rename(new)

    with pytest.raises(InputError, match="changed while it was being filtered"):
        run_watched(settings, after_blocks(at_2=exchange, at_7=exchange))
    assert not Path("out.zarr").exists()


@pytest.mark.parametrize("ending", [Stopped, Killed])
def test_an_untouched_input_costs_no_work(scheduler, two_inputs, caplog, ending):
    def end():
        Path("in.zarr/.DS_Store").touch()
        raise ending

    with pytest.raises(ending):
        run_watched(one_pass(scheduler), after_blocks(at_7=end))
    if ending is Stopped:
        # Nothing reads it now.
        restore = swap_in()
        with pytest.raises(InputError, match="Restore them"):
            bigdiffuse.run(one_pass(scheduler))
        restore()
    seen = []
    run_watched(one_pass(scheduler), lambda _, done: seen.append(done))
    assert seen[0] > 0.3
    np.testing.assert_array_equal(read(), two_inputs)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_swap_before_a_signal_is_not_trusted(number):
    save(noisy((40, 40, 64), seed=1), "other.zarr", chunks=(20, 40, 32))
    values = save(noisy((40, 40, 64)), chunks=(20, 40, 32))
    compute = {"workers": 1, "memory": "1GiB", "block": [20, 40, 32], "halo_tolerance": 0}
    path = as_file(job(compute, time=6))
    with subprocess.Popen([*COMMAND, "run", path]) as process:
        wait_for(round_is_done(1), process)
        process.send_signal(signal.SIGSTOP)
        restore = swap_in()
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
    restore()
    assert "Starting anew" in command("run", path).stderr
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, time=6, threshold=0.05))
