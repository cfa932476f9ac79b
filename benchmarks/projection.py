"""Projects a tuned run on 8192^3 uint16 (1.1 TB) onto many cores, by the planner and measurements.

python -m benchmarks.projection CORE_NANOSECONDS_A_VOXEL TASKS_PER_SECOND
"""

import math
import sys

from bigdiffuse.engine.plan.blocks import IoSizes, Workers
from bigdiffuse.engine.plan.diffusion_blocks import DiffusionBlockPlan
from bigdiffuse.scheme.parameters import checked_parameters

SHAPE, CHUNK = (8192,) * 3, 64
VOXELS = math.prod(SHAPE)
# With its pyramid, and not compressed.
WRITTEN = 8 / 7
# What tuning chooses for the sand of `scripts/benchmark sand`.
TUNED = {"time": 3.5, "time_per_update": 3.5, "noise_scale": 0.3, "feature_scale": 1.2}
TUNED |= {"time_step": "chebyshev", "cfl_ratio": 0.9, "noise_level": 1}


def row(cores: int, gibibytes: int, core_nanoseconds: float, task_rate: float) -> str:
    parameters = checked_parameters(3, threshold=1, rescale_trace=False, **TUNED)
    workers = Workers(cores, gibibytes * 2**30, threads=2, slots=1)
    io = IoSizes((CHUNK,) * 3, 40 * CHUNK**3, read_itemsize=2, result_itemsize=2)
    block_plan = DiffusionBlockPlan(
        3, SHAPE, 1, 4, workers, 1e-6, (1, 1, 1), io, parameters=parameters
    ).fastest((CHUNK,) * 3)
    assert block_plan.is_one_pass
    window = block_plan.memory_plan(block_plan.expected_reach()).window
    # A halo is read in whole chunks.
    read = math.prod(1 + 2 * CHUNK / (n * b) for n, b in zip(window, block_plan.block, strict=True))
    moved = 2 * VOXELS * (read + WRITTEN)
    seconds = VOXELS * core_nanoseconds * 1e-9 / cores
    cells = (
        f"{cores:,}",
        f"{gibibytes} GiB",
        block_plan.shown(block_plan.block),
        math.prod(window),
        f"{seconds / 60:.0f} min",
        f"{len(block_plan.grid) / math.prod(window) / task_rate / 60:.0f} min",
        f"{moved / 1e12:.1f} TB",
        f"{moved / seconds / 1e9:.1f} GB/s",
    )
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    for cluster in (64, 2), (256, 2), (1024, 4), (4096, 8):
        print(row(*cluster, *map(float, sys.argv[1:])))
