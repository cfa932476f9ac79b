"""An image that fits in memory: a round's operator is built once, and threads share it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.engine.report import Report
from bigdiffuse.engine.rounds import Move, report_of, run_rounds
from bigdiffuse.scheme.footprint import worst_case_room
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.operator import Field, Operator
from bigdiffuse.scheme.parameters import Parameters, number
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.tensors import largest_trace
from bigdiffuse.scheme.workspace import Workspace

T = TypeVar("T")

# Handing out less than this costs more than it saves.
_SMALLEST_PART = 50_000


def filter_in_memory(
    values: np.ndarray, parameters: Parameters, threads: int = 1, snapshots: Sequence[float] = ()
) -> tuple[np.ndarray, dict[float, np.ndarray], Report]:
    """Filter values[channel, z, y, x], where NaN marks the voxels that take no part.

    Returns the result, the snapshots by their time, and the report.
    """
    for time in snapshots:
        number("A snapshot's time", time, least=0, most=float(parameters.time))
    with MemoryState(values, Setup.of(values, parameters), threads) as state:
        run_rounds(state, snapshots)
    return state.values, state.snapshots, report_of(state)


def swept_in_memory(
    sweep: Callable[[Patch, Box, Workspace], np.ndarray],
    values: np.ndarray,
    setup: Setup,
    channels: int,
    threads: int,
) -> np.ndarray:
    """Put together the float32 values that a sweep gives for each part of the image."""
    patch = Patch.whole(np.ascontiguousarray(values, setup.dtype))
    result = Patch.whole(np.empty((channels, *setup.shape), np.float32))

    def fill(part: Box) -> None:
        result[part][:] = sweep(patch, part, Workspace())

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, split_among(setup.image, threads)))
    return result.values


def split_among(image: Box, threads: int) -> list[Box]:
    """Cut into boxes of whole rows, at most one a thread, with the least overlap of halos."""
    threads = max(1, min(threads, image.size // _SMALLEST_PART))
    depth, height, _ = image.shape

    def largest_part(slabs: int) -> float:
        return (-(-depth // slabs) + 16 * (slabs > 1)) * (height / (threads // slabs) + 16)

    slabs = min(range(1, min(threads, depth) + 1), key=largest_part)
    return [part for slab in image.split(0, slabs) for part in slab.split(1, threads // slabs)]


class MemoryState:
    """The result is the same, bit for bit, for any number of threads."""

    def __init__(self, values: np.ndarray, setup: Setup, threads: int) -> None:
        self.setup = setup
        self.moves: list[Move] = []
        self.snapshots: dict[float, np.ndarray] = {}
        self._parts = split_among(setup.image, threads)
        self._spaces = [Workspace() for _ in self._parts]
        self._pool = ThreadPoolExecutor(len(self._parts))
        # Room for the worst case costs nothing: pages that are never written take no memory.
        sizes = [worst_case_room(part.shape, setup.dimension) for part in self._parts]
        ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        self._rooms = [range(start, stop) for start, stop in ends]
        self._operator = Operator(setup.image, setup, sum(sizes), Workspace())
        self._field, self._spare = self._new_field(len(values)), self._new_field(setup.channels)
        self._each(lambda part, *_: np.copyto(self._field[part], values[:, *part.slices]))

    def __enter__(self) -> MemoryState:
        return self

    def __exit__(self, *_: Any) -> None:
        self._pool.shutdown()
        del self._operator, self._spare, self._spaces

    @property
    def values(self) -> np.ndarray:
        return self._field[self.setup.image][: self.setup.channels]

    def largest_trace(self) -> float:
        return max(
            self._each(lambda part, _, space: largest_trace(self._field, part, self.setup, space))
        )

    def survey(self, trace: float | None) -> Survey:
        operator, field = self._operator, self._field
        survey = Survey.union(
            self._each(
                lambda part, room, space: operator.build(part, room, field, field, trace, space)
            )
        )
        diagonals = self._each(
            lambda part, _, space: operator.largest_diagonal(part, survey.radius, space)
        )
        return replace(survey, diagonal=max(diagonals))

    def advance(self, move: Move) -> None:
        self._field, self._spare = self._steps(move, self._spare, self._field)
        self.moves.append(move)

    def snapshot(self, time: float, move: Move | None) -> None:
        field = self._field
        if move:
            field, _ = self._steps(move, self._spare, self._new_field(self.setup.channels))
        self.snapshots[time] = field[self.setup.image].copy()

    def _new_field(self, channels: int) -> Field:
        return Field(self.setup.image, channels, self.setup.dtype, Workspace(), "values")

    def _steps(self, move: Move, first: Field, second: Field) -> tuple[Field, Field]:
        """Step from the present values into two fields in turn. The result comes first."""
        field = self._field
        for _ in range(move.steps):
            self._step(first, field, move)
            field, first, second = first, second, first
        return field, first

    def _step(self, result: Field, field: Field, move: Move) -> None:
        radius = move.survey.radius
        self._each(
            lambda part, _, space: self._operator.step(
                result, field, move.dt, part.grown(radius), part, radius, space
            )
        )

    def _each(self, work: Callable[[Box, range, Workspace], T]) -> list[T]:
        apply = self._pool.map if len(self._parts) > 1 else map
        return list(apply(work, self._parts, self._rooms, self._spaces))
