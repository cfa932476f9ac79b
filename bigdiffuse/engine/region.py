"""One box of an image, filtered as a one-pass run would filter it, from its surroundings alone."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.engine.halo_policy import UncomparedSweep
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.report import about_limiting
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.parameters import MOST_STEPS, Parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.round_plans import CflStats, plan_sweep
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import AdvanceSweep
from bigdiffuse.scheme.values import working_dtype
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.sizes import in_bytes

# A run's default.
_TOLERANCE = 1e-6
_MOST_BYTES = 2**30
# The buffers that threads keep. Much of that is never written, and so takes no memory.
_KEPT_BYTES = 3 * 2**29
# Read beyond what is needed, so that a longer time or the next plane needs no reading.
_SPARE = (8, 8, 16)
# A part is halved only while a half, with its halo, is at most this share of it.
_WORTH_HALVING = 0.85

Check = Callable[[], None]


class Filtered(NamedTuple):
    """Arrays [channel, z, y, x] of a box."""

    # In the result's type.
    result: np.ndarray
    # The input less the result. It is 0 at the voxels that take no part.
    removed: np.ndarray
    warning: str | None = None


class Surroundings:
    """Keeps the values that were last read. One thread at a time may use it."""

    def __init__(self) -> None:
        self._last: tuple[Hashable, Patch] | None = None

    def holding(self, box: Box, image: InputImage, name: Hashable | None) -> Patch:
        """A patch that holds the box. It is kept if `name` stands for the image's values."""
        key = name, image.artefacts
        if self._last and self._last[0] == key and self._last[1].box & box == box:
            return self._last[1]
        self._last = None
        if name is not None:
            box = box.grown(_SPARE) & Box.of_shape(image.shape)
        values = np.array(image.marked.read(box), working_dtype(image.values.dtype), order="C")
        patch = Patch(values, box)
        self._last = None if name is None else (key, patch)
        return patch


class RegionFilter:
    def __init__(self, image: InputImage, parameters: Parameters) -> None:
        if not parameters.is_local:
            raise InputError("A region alone needs a fixed time step and an absolute threshold.")
        self._image, dtype = image, working_dtype(image.values.dtype)
        self._setup = Setup(parameters, image.shape, image.values.channels, dtype, None)
        self._sweep: AdvanceSweep | None = None
        if parameters.time:
            plan = plan_sweep(parameters, [], most_rounds=MOST_STEPS)
            self._sweep = UncomparedSweep.of(self._setup, plan, _TOLERANCE)

    def needed(self, core: Box) -> Box:
        """The box to read. It raises if that is too much."""
        box = self._sweep.needed(core) if self._sweep else core
        if (size := box.size * self._setup.channels * self._setup.dtype.itemsize) > _MOST_BYTES:
            raise InputError(
                f"With the margin that these settings need, the region takes {in_bytes(size)}. "
                "Choose a smaller region, a shorter time or smaller scales."
            )
        return box

    def work(self, core: Box) -> int:
        """The work for a core, in voxels times rounds."""
        reaches = self._sweep.reaches if self._sweep else ()
        return sum((core.grown(reach) & self._setup.image).size for reach in reaches)

    def __call__(self, patch: Patch, core: Box, threads: RegionThreads, check: Check) -> Filtered:
        """Filter a core, from a patch that holds what is `needed`. `check` may raise to give up."""
        image = self._image
        if self._sweep is None:
            kept = image.convert(image.values.read(core))
            return Filtered(kept, np.zeros(kept.shape, self._setup.dtype))
        values, cfl = threads.advanced(self._sweep, patch, core, check)
        result = image.finished(values, lambda: image.values.read(core))
        before = patch[core]
        removed = np.subtract(before, result, out=np.zeros_like(before), where=~np.isnan(before))
        return Filtered(result, removed, about_limiting(cfl.largest, cfl.share))


class RegionThreads:
    """The threads that share a region. They keep their buffers for the next."""

    def __init__(self, threads: int) -> None:
        self._spaces = [_CheckingWorkspace() for _ in range(threads)]

    def advanced(
        self, sweep: AdvanceSweep, patch: Patch, core: Box, check: Check
    ) -> tuple[np.ndarray, CflStats]:
        result, count = Patch(np.empty_like(patch[core], order="C"), core), len(self._spaces)

        def fill(part: Box, space: _CheckingWorkspace) -> CflStats:
            space.check = check
            advanced = sweep(patch, part, space)
            result[part][:] = advanced.values
            return advanced.cfl

        try:
            with ThreadPoolExecutor(count) as pool:
                cfl_stats = pool.map(fill, _parts(sweep, core, count), self._spaces)
                return result.values, CflStats.union(cfl_stats)
        finally:
            if sum(space.nbytes for space in self._spaces) > _KEPT_BYTES:
                self._spaces = [_CheckingWorkspace() for _ in range(count)]


def _parts(sweep: AdvanceSweep, core: Box, threads: int) -> list[Box]:
    """The parts of a core: at most one a thread, with little overlap of their halos."""

    def cost(boxes: list[Box]) -> int:
        return max(sweep.needed(box).size for box in boxes)

    halves = min((core.split(axis, 2) for axis in range(3)), key=cost)
    if threads < 2 or cost(halves) > _WORTH_HALVING * cost([core]):
        return [core]
    return [part for half in halves for part in _parts(sweep, half, threads // 2)]


class _CheckingWorkspace(Workspace):
    """A workspace that lets a sweep be left, since every stage of a round asks it for buffers."""

    check: Check

    def array(self, name: str, shape: Sequence[int], dtype: Any = np.float32) -> np.ndarray:
        self.check()
        return super().array(name, shape, dtype)
