import math
import tracemalloc
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.clusters import size_cluster
from bigdiffuse.config import load
from bigdiffuse.engine.plan import costs
from bigdiffuse.engine.plan.blocks import PROCESS_BYTES, IoSizes, Workers
from bigdiffuse.engine.plan.diffusion_blocks import DiffusionBlockPlan
from bigdiffuse.engine.stored.slots import drop_buffers
from bigdiffuse.engine.stored.windows import WindowTask, in_windows
from bigdiffuse.jobs.plan.planning import make_plan
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.round_plans import RoundPlan, SweepPlan
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import AdvanceSweep, Tiling
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.storage import Location
from bigdiffuse.storage.block_store import BlockStore
from tests.jobs.support import noisy

GIB, ANY_IO = 2**30, IoSizes()


def block_plan(shape, block, workers=2, memory=2 * GIB, threads=2, io=ANY_IO, **options):
    parameters = checked_parameters(3, threshold=0.05, **options)
    cluster = Workers(workers, memory, threads, 1)
    return DiffusionBlockPlan(3, shape, 1, 4, cluster, 1e-6, block, io, parameters=parameters)


@pytest.mark.parametrize("workers", [2, 64, 4096])
@pytest.mark.parametrize("memory", [GIB, 4 * GIB])
def test_the_chosen_blocks_fit_and_keep_every_worker_busy(workers, memory):
    chosen = block_plan((8192,) * 3, (1, 1, 1), workers, memory).fastest((64, 64, 64))
    memory_plan = chosen.memory_plan(chosen.expected_reach())
    assert memory_plan.peak < memory
    assert len(chosen.grid) / math.prod(memory_plan.window) >= workers


@pytest.mark.parametrize(("workers", "memory"), [(64, 2), (256, 2), (1024, 4)])
@pytest.mark.parametrize("rule", ["measured", "fixed", "chebyshev"])
def test_the_chosen_blocks_stay_below_the_schedulers_rate(workers, memory, rule):
    options = {"time_step": rule, "rescale_trace": False}
    chosen = block_plan((8192,) * 3, (1, 1, 1), workers, memory * GIB, **options).fastest(
        (64, 64, 64)
    )
    assert chosen.dispatch_seconds() < chosen.seconds()


@pytest.mark.parametrize("time", [0.5, 2])
def test_windows_keep_large_chunks_from_being_decoded_over_three_times(time):
    shape, chunk = (512, 768, 768), (128,) * 3
    io = IoSizes(chunk, 40 * 128**3, read_itemsize=2, result_itemsize=2)
    options = {"time": time, "time_step": "fixed", "rescale_trace": False}
    chosen = block_plan(shape, (1, 1, 1), io=io, **options).fastest((64, 64, 64))
    memory, grid, chunks = (
        chosen.memory_plan(chosen.expected_reach()),
        chosen.grid,
        Grid(shape, chunk),
    )
    windows = list(in_windows(list(grid), grid, memory))
    boxes = (Box(grid.box(min(each)).start, grid.box(max(each)).stop) for each in windows)
    assert min(map(len, windows)) > 1
    assert sum(chunks.span(box.grown(memory.halo)).size for box in boxes) <= 3 * len(chunks)


def test_the_demo_runs_in_windows_of_several_blocks(tmp_path):
    np.save(source := tmp_path / "in.npy", noisy((48, 80, 80)))
    paths = f"input.path={source}", f"output={tmp_path / 'out.ome.zarr'}"
    batch = load(Path(__file__).parents[2] / "configs/demo.yaml", paths)
    plan = make_plan(batch.jobs[0], batch.compute, size_cluster(batch.compute.cluster_settings()))
    grid, (memory,) = plan.block_plan.grid, plan.memory_plans()
    assert [len(window) for window in in_windows(list(grid), grid, memory)] == [2] * 4


def test_windows_grow_to_spare_the_scheduler():
    def window(workers):
        each = block_plan((8192,) * 3, (128,) * 3, workers, 8 * GIB)
        return math.prod(each.memory_plan((8, 8, 8)).window)

    assert window(1024) * costs.block_seconds(
        128**3 * costs.swept_round_seconds(checked_parameters(3)), 0
    ) > costs.scheduler_seconds(1024)
    assert window(1024) > window(2)


@pytest.mark.parametrize("done", [[], [(0, 0, 0), (4, 1, 1)]])
def test_windows_give_each_block_its_halo_exactly_once(done):
    values, grid = noisy((41, 30, 33))[None], Grid((41, 30, 33), (8, 10, 16))
    memory_plan = replace(
        block_plan(grid.shape, grid.cell).memory_plan((1, 1, 1)), halo=(5, 9, 3), window=(2, 2, 2)
    )
    whole = Patch.whole(values)

    def read_into(to, box):
        np.copyto(to, whole[box])

    def has_halo(patch, core, _):
        wanted = core.grown(memory_plan.halo) & whole.box
        return patch.box == wanted and np.array_equal(patch.values, whole[wanted])

    task = WindowTask(
        [SimpleNamespace(channels=1, dtype=values.dtype, read_into=read_into)],
        grid,
        whole.box,
        memory_plan,
        has_halo,
        lambda *kept: kept,
    )
    waiting = [block for block in grid if block not in done]
    windows = list(in_windows(waiting, grid, memory_plan))
    assert max(map(len, windows)) == 8
    results = [each for window in windows for each in task(window)]
    assert sorted(results) == [(block, True) for block in waiting]


@pytest.mark.parametrize(("window", "memory"), [((1, 1, 1), 440 * 2**20), ((2, 2, 1), 2 * GIB)])
def test_a_task_allocates_no_more_than_the_plan_says(tmp_path, window, memory):
    values = noisy((192, 192, 192))[None]
    plan = block_plan(values.shape[1:], (64, 64, 64), 1, memory, threads=1, method="CED")
    source, target = (
        BlockStore(Location.parse(tmp_path / name), plan.grid, 1, values.dtype) for name in "ab"
    )
    source.write_whole(values)
    setup = Setup.of(values, plan.parameters.with_values(rescale_trace=False, threshold=1e-3))
    round_plan = RoundPlan(None, Survey(1, [[0.1] * 9] * 3), 0.1, 2, is_last=False)
    memory_plan = plan.memory_plan((16, 16, 16))
    assert math.prod(memory_plan.window) == 6 if memory > GIB else memory_plan.tile_voxels < 96**3
    planned, memory_plan = memory_plan.window, replace(memory_plan, window=window)
    allowed = (
        memory_plan.peak
        - PROCESS_BYTES
        + plan._task_bytes(window, memory_plan.halo)
        - plan._task_bytes(planned, memory_plan.halo)
    )
    sweep = AdvanceSweep(Tiling(setup, memory_plan.tile_voxels), SweepPlan((round_plan,)), 0)
    sweep(Patch.whole(values), plan.grid.box((0, 0, 0)), Workspace())
    task = WindowTask(
        [source],
        plan.grid,
        setup.image,
        memory_plan,
        sweep,
        lambda b, r: target.write(b, r.values),
    )
    drop_buffers()
    tracemalloc.start()
    try:
        task([(1 - z, 1 - y, 1) for z in range(window[0]) for y in range(window[1])])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert allowed / 3 < peak < allowed < memory - PROCESS_BYTES
