"""Projects a run of 8192^3 uint16 (1.1 TB) onto many cores, from the planner and measured costs.

python -m benchmarks.projection CORE_NANOSECONDS TASKS_PER_SECOND
"""

import math
import sys

from bigdiffuse.engine.plan.blocks import Layout, Workers
from bigdiffuse.scheme.parameters import checked_parameters

SHAPE, ROUNDS = (8192,) * 3, 4
VOXELS = math.prod(SHAPE)
# With an absolute threshold: a survey in all rounds but the last, and an advance in each.
SWEEPS = 2 * ROUNDS - 1
# A halo is read in whole chunks.
CHUNK = 32


def row(cores: int, gibibytes: int, core_nanoseconds: float, task_rate: float) -> str:
    parameters = checked_parameters(3, threshold=1, rescale_trace=False)
    workers = Workers(cores, gibibytes * 2**30, threads=2, slots=1)
    layout = Layout(parameters, SHAPE, 1, 4, workers, 1e-6, (1, 1, 1)).with_best_block()
    window = layout.fit((13, 13, 13)).window
    overlap = math.prod(1 + 2 * CHUNK / (n * b) for n, b in zip(window, layout.block, strict=True))
    # The first round's two sweeps read uint16. Staging and the output move it seven more times.
    moved = VOXELS * (overlap * (2 * 2 + 4 * (SWEEPS - 2)) + 4 * (ROUNDS - 1) + 7 * 2)
    tasks = len(layout.grid) * (SWEEPS / math.prod(window) + 1) + VOXELS / 256**3
    seconds = VOXELS * ROUNDS * core_nanoseconds * 1e-9 / cores
    cells = (
        f"{cores:,}",
        f"{gibibytes} GiB",
        layout.shown(layout.block),
        math.prod(window),
        f"{seconds / 60:.0f} min",
        f"{tasks / task_rate / 60:.0f} min",
        f"{moved / 1e12:.0f} TB",
        f"{moved / seconds / 1e9:.0f} GB/s",
    )
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    for cluster in (64, 2), (256, 2), (1024, 4), (4096, 8):
        print(row(*cluster, *map(float, sys.argv[1:])))
