"""A preview's region, filtered with one setting after another."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.engine.in_memory import filter_in_memory
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.patch import Patch


@dataclass(frozen=True, eq=False)
class Tile:
    parameters: Parameters
    # values[channel, z, y, x] on the region.
    values: np.ndarray
    rounds: int

    @property
    def flags(self) -> list[str]:
        """What reproduces the tile on the command line. A function is named by the caller."""
        p = self.parameters
        if not isinstance(p.method, str):
            return [f"--time {_exactly(p.time)}"]
        flags = [f"--method {p.method}", f"--time {_exactly(p.time)}"]
        flags.append(f"--threshold {_exactly(p.threshold)}")
        if not (p.rescale_trace and p.adimensionize):
            flags.append("--rescale-trace" if p.rescale_trace else "--no-rescale-trace")
        return flags


def _exactly(value: float | str) -> str:
    return f"{value:g}" if float(f"{value:g}") == value else repr(value)


def filtered_tiles(
    source: Patch, region: Box, p: Parameters, times: Sequence[float], threads: int
) -> list[Tile]:
    """One run gives the tiles of all the times, which must ascend."""
    earlier = [time for time in times[:-1] if time > 0]
    last, states, report = filter_in_memory(
        source.values, p.with_values(time=times[-1]), threads, earlier
    )
    states |= {times[-1]: last, 0.0: source.values}
    starts = list(itertools.accumulate((each.time for each in report.rounds), initial=0.0))[:-1]
    return [
        Tile(
            p.with_values(time=time),
            Patch(states[time], source.box)[region].copy(),
            sum(start < time for start in starts),
        )
        for time in times
    ]
