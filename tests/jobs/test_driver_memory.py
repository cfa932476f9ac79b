"""The driver's memory is in the plan, and a petabyte gets a plan or advice that works."""

import json
import re

import pytest
import zarr

from benchmarks.driver_memory import measure
from bigdiffuse.cli.main import main
from tests.jobs.support import as_file, job, names, noisy, save


def planned(capsys, **compute):
    cluster = {"cluster": "pbs", "jobs": 8, "cores": 16}
    status = main(["plan", as_file(job(cluster | compute, rescale_trace=False)), "--json"])
    printed = capsys.readouterr()
    return printed.err if status else json.loads(printed.out)


@pytest.mark.slow
@pytest.mark.parametrize("compute", [{}, {"block": 256}, {"block": 256, "memory": "64GiB"}])
def test_the_advice_for_a_petabyte_works(capsys, compute):
    zarr.create_array("in.zarr", shape=(50_000, 100_000, 100_000), chunks=(128,) * 3, dtype="u2")
    advice = planned(capsys, **compute).partition("For fewer, ")[2]
    followed = {} if "remove compute.block" in advice else dict(compute)
    memory = re.search(r"set compute.memory to (\d+GiB)", advice)
    plan = planned(capsys, **followed | {"memory": memory[1] if memory else compute["memory"]})
    assert plan["blocks"] <= 2_000_000
    assert plan["memory_per_worker"] <= plan["memory_limit"]
    assert plan["driver_memory"] > 5000 * plan["blocks"]


def test_a_driver_with_too_little_memory_is_refused_before_any_work(capsys, monkeypatch):
    save(noisy((64, 64, 64)))
    monkeypatch.setattr("bigdiffuse.jobs.plan.planning.usable_memory", lambda: 345 * 2**20)
    assert main(["run", as_file(job({"block": 4, "workers": 1, "memory": "1GiB"}))]) == 2
    assert re.search("The driver needs .* but may use 345 MiB", capsys.readouterr().err)
    assert names() == ["in.zarr", "job.yaml"]


@pytest.mark.slow
def test_continuing_takes_no_more_for_each_block_than_the_plan_says(tmp_path, monkeypatch):
    figures = []
    for blocks in 64, 2**14:
        (tmp_path / str(blocks)).mkdir()
        monkeypatch.chdir(tmp_path / str(blocks))
        figures.append(measure(blocks))
    (few_peak, few_planned), (peak, planned) = figures
    assert few_peak < few_planned
    assert (planned - few_planned) / 2 < peak - few_peak < planned - few_planned
