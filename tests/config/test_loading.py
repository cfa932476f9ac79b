import subprocess
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest

from bigdiffuse.clusters import TlsFiles
from bigdiffuse.config import load
from bigdiffuse.errors import InputError

BASE = "input: a.zarr\noutput: b.zarr\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_encodings_and_line_ends(read, folder, encoding, newline):
    text = "input: \u00e9t\u00e9 1.tif\noutput: b.zarr\ndiffusion:\n  time: 3\n"
    (job,) = read(text.replace("\n", newline).encode(encoding)).jobs
    assert job.input.path.local_path == folder / "\u00e9t\u00e9 1.tif"
    assert job.diffusion.time == 3


@pytest.mark.parametrize(
    ("section", "line", "key", "expected"),
    [
        ("diffusion", "lambda: 1e-3", "threshold", 0.001),
        ("diffusion", "Lambda: [.1, 2]", "threshold", (0.1, 2)),
        ("diffusion", "DiffusionTime: Auto", "time", "auto"),
        ("diffusion", "NoiseScale: [0,1,1]", "noise_scale", (0, 1, 1)),
        ("diffusion", "feature-scale: '3'", "feature_scale", 3),
        ("diffusion", "method: CEED", "method", "cEED"),
        ("diffusion", "Enhancement: ced", "method", "CED"),
        ("diffusion", "method: my.module:tubes", "method", "my.module:tubes"),
        ("diffusion", "adimensionize: no", "adimensionize", False),
        ("diffusion", "time:", "time", None),
        ("diffusion", "<<: {time: 7}", "time", 7),
        ("diffusion", "steps_per_update: 010", "steps_per_update", 10),
        ("input", "dataset: 00", "dataset", "00"),
        ("input", "axes: [Z, Y, X]", "axes", "zyx"),
        ("input", "dtype: '>u2'", "dtype", ">u2"),
        ("input", "channels: [0, '488', DAPI]", "channels", (0, "488", "DAPI")),
        ("input", "no_data: 18446744073709551615", "no_data", 2**64 - 1),
        ("output", "ome_version: 0.4", "ome_version", "0.4"),
        ("output", "format: OME_Zarr", "format", "ome-zarr"),
        ("compute", "memory: 8GB", "memory", 8 * 10**9),
        ("compute", "memory: 1.5 gib", "memory", 3 * 2**29),
        ("compute", "memory: 8G", "memory", 8 * 2**30),
        ("compute", "walltime: 12:00:00", "walltime", 43200),
        ("compute", "walltime: 2-01:00:30", "walltime", 176430),
        ("compute", "walltime: 1h30m", "walltime", 5400),
        ("compute", "walltime: 2 days", "walltime", 172800),
        ("compute", "account: 0012", "account", "0012"),
        ("compute", "block: [64,64, 32]", "block", (64, 64, 32)),
        ("compute", "dashboard: 9000", "dashboard", "127.0.0.1:9000"),
        ("compute", "dashboard: :9000", "dashboard", "127.0.0.1:9000"),
        ("compute", "prologue: |\n    a\n    b", "prologue", ("a", "b")),
    ],
)
def test_values_as_people_type_them(read, section, line, key, expected):
    paths = ["input.path=a", "output.path=b", "compute.cluster=slurm"]
    batch = read(f"{section}:\n  {line}\n", *paths)
    settings = batch.compute if section == "compute" else getattr(batch.jobs[0], section)
    assert getattr(settings, key) == expected


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("difusion: {}", 3, "Did you mean `diffusion`"),
        ("diffusion:\n  treshold: 1", 4, "Did you mean `threshold`"),
        ("diffusion:\ntime: 1", 4, "under `diffusion`"),
        ("compute:\n  partition: a", 4, "Did you mean `queue`"),
        ("diffusion:\n  time: 1\n  time: 2", 5, "duplicate"),
        ("diffusion:\n  lambda: 1\n  threshold: 2", 5, "both set threshold"),
        ("diffusion:\n\ttime: 1", 4, "tab"),
        ("```", 3, "Markdown fence"),
        ("diffusion:\n  time: 0,5", 4, "decimal comma"),
        ("diffusion:\n  sigma: [0,5, 1]", 4, "decimal comma"),
        ("diffusion:\n  spacing: [2, 0,5, 0,5]", 4, "decimal comma"),
        ("diffusion: {time: 2,5}", 3, "decimal comma"),
        ("compute:\n  memory: 1,5GB", 4, "decimal comma"),
        ("diffusion:\n  time: true", 4, "must be a number"),
        ("diffusion:\n  alpha: .nan", 4, "must be a number"),
        ("diffusion:\n  alpha: 1e999", 4, "finite"),
        ("diffusion:\n  method: isotopic", 4, "Did you mean isotropic"),
        ("diffusion:\n  steps_per_update: 2.5", 4, "whole number"),
        ("compute:\n  memory: 8", 4, "with its unit"),
        ("compute:\n  memory: -8GB", 4, "with its unit"),
        ("compute:\n  walltime: 12:00", 4, "duration"),
        ("compute:\n  halo_tolerance: 0.1", 4, "between 0 and 0.01"),
        ("compute:\n  queue: long", 3, "no `cluster`"),
        ("compute: {cluster: sge, workers: 5, cores: 4}", 3, "5 workers"),
        ("compute: {cluster: slurm, scheduler_file: s.json}", 3, "Keep one"),
        ("inputs: *.tif", 3, "quotes"),
        ("version: 2\nnovelty: 1", 3, "Upgrade"),
        ("---\ninput: c", 3, "second document"),
        ("diffusion: !!python/object:os.system {}", 3, "Tags"),
    ],
)
def test_mistakes_are_named_with_their_line(refusal, text, line, words):
    message = refusal(BASE + text)
    assert f"job.yaml, line {line}: " in message
    assert words in message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no configuration"),
        ("input: a", "output is missing"),
        ("```yaml\ninput: a\noutput: b\n```", "line 1: This is not valid YAML. It is a Markdown"),
        (
            "Try this:\n\n~~~\ninput: a\noutput: b\n~~~",
            "line 3: This is not valid YAML. It is a Mark",
        ),
        ("a: &a [*a]", "without end"),
        (b"input: \xe9", "UTF-8"),
        ("input: [a, b]", "`inputs`"),
        ("input: a\noutput: {path: b, dtype: complex64}", "real number type"),
        ("input: {path: a, spacing: [1, 1]}\ndiffusion: {spacing: [1, 2]}", "differ"),
    ],
)
def test_unusable_files(refusal, text, words):
    assert words in refusal(text)


def test_paths_start_where_they_were_written(read, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(folder / "home"))
    text = "input: ~/a\noutput: {path: b, dtype: uint8}\ndiffusion: {method: 'm.py:f', mask: m}"
    batch = read(text, "output=c #1.zarr", "input.axes=zyx", "compute.scratch=work")
    (job,) = batch.jobs
    assert job.input.path.local_path == folder / "home/a"
    assert job.input.mask.path.local_path == folder / "m"
    assert job.diffusion.method == f"{folder}/m.py:f"
    assert (job.output.path.local_path, job.output.dtype) == (Path.cwd() / "c #1.zarr", "uint8")
    assert batch.compute.scratch.local_path == Path.cwd() / "work"
    assert not batch.is_batch


def test_overrides_know_aliases_lists_and_null(read, refusal):
    text = BASE + "diffusion: {lambda: 1, mask: m}"
    overrides = ["diffusion.Threshold=2", "diffusion.spacing=[2, 1]", "diffusion.mask=null"]
    (job,) = read(text, *overrides).jobs
    assert (job.diffusion.threshold, job.input.spacing, job.input.mask) == (2, (2, 1), None)
    assert refusal(text, "diffusion.time=x").startswith("--set diffusion.time: ")


def test_a_mapping_takes_python_values_and_is_left_alone():
    diffusion = {"method": np.sqrt, "time": np.float32(3), "spacing": np.array([2, 1])}
    source = {
        "input": Path("a"),
        "output": {"path": "b", "dtype": np.uint8},
        "diffusion": diffusion,
    }
    (job,) = load(source).jobs
    assert (job.diffusion.method, job.diffusion.time, job.input.spacing) == (np.sqrt, 3, (2, 1))
    assert job.output.dtype == "uint8"
    assert source["output"]["path"] == "b"
    assert "spacing" in diffusion
    for bad in (True, float("nan")):
        with pytest.raises(InputError, match=r"diffusion\.time must be"):
            load(source | {"diffusion": {"time": bad}})


def test_storage_options_reach_locations_and_nothing_else(read):
    options = "{anon: false, key: 007, secret: hunter2, config_kwargs: {read_timeout: 5}}"
    batch = read(
        f"output: b\ninput: {{path: 's3://b/a', mask: 's3://b/m', storage_options: {options}}}"
    )
    source = batch.jobs[0].input
    expected = {"anon": False, "key": "007", "secret": "hunter2"}
    assert source.path.storage_options == expected | {"config_kwargs": {"read_timeout": 5}}
    assert source.mask.path.storage_options == source.path.storage_options
    assert "hunter2" not in repr(batch)


@pytest.mark.parametrize(
    "lines",
    [
        "storage_options: hunter2",
        "storage_options: {secret: hunter2",
        "storage_options: {secret: *hunter2}",
        "storage_options: {secret: !hunter2 }",
        "storage_options: {secret: hunter2, secret: hunter2}",
        "storage_option: {secret: hunter2}",
        "storage_options: {secret: hunter2}\n  shape: x",
        "shape: s3://me:hunter2@bucket/a",
    ],
)
def test_errors_keep_secrets(read, lines):
    with pytest.raises(InputError) as caught:
        read(f"output: b\ninput:\n  path: s3://b/a\n  {lines}")
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_cluster_settings(read, folder):
    def settings(text):
        return read(f"{BASE}compute: {text}").compute.cluster_settings()

    jobs = settings("{cluster: SLURM, workers: 8, cores: 4, walltime: 2h}")
    assert (jobs.kind, jobs.job_count, jobs.workers_per_job, jobs.walltime) == ("slurm", 2, 4, 7200)
    running = settings("{cluster: 'tls://head:1', tls: {ca_file: a, cert: b}}")
    assert (running.kind, running.address) == ("running", "tls://head:1")
    assert running.tls == TlsFiles(folder / "a", folder / "b")
    assert settings("{scheduler_file: s.json}").kind == "running"


def test_loading_imports_nothing_heavy():
    code = "import sys, bigdiffuse.config; print({'numba', 'dask', 'zarr'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
