import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from bigdiffuse.boxes import Grid
from bigdiffuse.engine.plan import costs
from bigdiffuse.engine.plan.blocks import PROCESS_BYTES, Layout, Workers
from bigdiffuse.engine.stored.slots import drop_buffers
from bigdiffuse.engine.stored.windows import WindowTask, in_windows
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.moves import Leg, Move
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import AdvanceSweep, Tiling
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.storage import Location
from bigdiffuse.storage.block_store import BlockStore
from tests.jobs.support import noisy

GIB = 2**30


def layout(shape, block, workers=2, memory=2 * GIB, threads=2, **options):
    parameters = checked_parameters(3, threshold=0.05, **options)
    return Layout(parameters, shape, 1, 4, Workers(workers, memory, threads, 1), 1e-6, block)


@pytest.mark.parametrize("workers", [2, 64, 4096])
@pytest.mark.parametrize("memory", [GIB, 4 * GIB])
def test_the_chosen_blocks_fit_and_keep_every_worker_busy(workers, memory):
    chosen = layout((8192,) * 3, (1, 1, 1), workers, memory).fastest((64, 64, 64))
    fit = chosen.fit(chosen.expected_reach())
    assert fit.peak < memory
    assert len(chosen.grid) / math.prod(fit.window) >= workers


@pytest.mark.parametrize(("workers", "memory"), [(64, 2), (256, 2), (1024, 4)])
@pytest.mark.parametrize("rule", ["measured", "fixed", "chebyshev"])
def test_the_chosen_blocks_stay_below_the_schedulers_rate(workers, memory, rule):
    options = {"time_step": rule, "rescale_trace": False}
    chosen = layout((8192,) * 3, (1, 1, 1), workers, memory * GIB, **options).fastest((64, 64, 64))
    assert chosen.dispatch_seconds() < chosen.seconds()


def test_windows_grow_to_spare_the_scheduler():
    def window(workers):
        each = layout((8192,) * 3, (128,) * 3, workers, 8 * GIB)
        return math.prod(each.fit((8, 8, 8)).window)

    assert window(1024) * costs.block_seconds(
        128**3, 0, checked_parameters(3)
    ) > costs.scheduler_seconds(1024)
    assert window(1024) > window(2)


@pytest.mark.parametrize("done", [[], [(0, 0, 0), (4, 1, 1)]])
def test_windows_give_each_block_its_halo_exactly_once(done):
    values, grid = noisy((41, 30, 33))[None], Grid((41, 30, 33), (8, 10, 16))
    fit = replace(layout(grid.shape, grid.cell).fit((1, 1, 1)), halo=(5, 9, 3), window=(2, 2, 2))
    whole = Patch.whole(values)

    def has_halo(patch, core, _):
        wanted = core.grown(fit.halo) & whole.box
        return patch.box == wanted and np.array_equal(patch.values, whole[wanted])

    task = WindowTask(
        lambda to, box: np.copyto(to, whole[box]),
        1,
        values.dtype,
        grid,
        fit,
        has_halo,
        lambda *kept: kept,
    )
    waiting = [block for block in grid if block not in done]
    windows = list(in_windows(waiting, grid, fit))
    assert max(map(len, windows)) == 8
    results = [each for window in windows for each in task(window)]
    assert sorted(results) == [(block, True) for block in waiting]


@pytest.mark.parametrize(("window", "memory"), [((1, 1, 1), 440 * 2**20), ((2, 2, 1), 2 * GIB)])
def test_a_task_allocates_no_more_than_the_layout_says(tmp_path, window, memory):
    values = noisy((192, 192, 192))[None]
    plan = layout(values.shape[1:], (64, 64, 64), 1, memory, threads=1, method="CED")
    source, target = (
        BlockStore(Location.parse(tmp_path / name), plan.grid, 1, values.dtype) for name in "ab"
    )
    source.write_whole(values)
    setup = Setup.of(values, plan.parameters.with_values(rescale_trace=False, threshold=1e-3))
    move = Move(None, Survey(1, [[0.1] * 9] * 3), 0.1, 2, arrives=False)
    fit = plan.fit((16, 16, 16))
    assert math.prod(fit.window) == 2 if memory > GIB else fit.tile_voxels < 96**3
    planned, fit = fit.window, replace(fit, window=window)
    allowed = (
        fit.peak
        - PROCESS_BYTES
        + plan._task_bytes(window, fit.halo)
        - plan._task_bytes(planned, fit.halo)
    )
    sweep = AdvanceSweep(Tiling(setup, fit.tile_voxels), Leg((move,)), 0)
    sweep(Patch.whole(values), plan.grid.box((0, 0, 0)), Workspace())
    task = WindowTask(
        source.read_into,
        1,
        values.dtype,
        plan.grid,
        fit,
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
