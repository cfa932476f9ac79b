"""A preview's region, filtered with one setting after another."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.engine.in_memory import MemoryState
from bigdiffuse.engine.rounds import report_of, run_rounds
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.parameters import OPTIONAL, SCALES, Parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup


@dataclass(frozen=True, eq=False)
class Tile:
    parameters: Parameters
    # values[channel, z, y, x] on the region.
    values: np.ndarray
    rounds: int
    # Whether its steps were so long that the rest of the image may well shorten them.
    uncertain: bool
    # The spatial axes in the order of the file, in which flags list them.
    axes: str = "zyx"

    @property
    def flags(self) -> list[str]:
        """The command-line flags that reproduce the tile. A function is named by the caller."""
        p = self.parameters
        rest = [
            f"--{key.replace('_', '-')} {_per_axis(getattr(p, key), self.axes)}" for key in SCALES
        ] + [f"--time-step {p.time_step}"] * p.is_fixed
        if p.is_chebyshev:
            rest.append(f"--time-per-update {_exactly(p.time_per_update)}")
            rest.append(f"--cfl-ratio {_exactly(p.cfl_ratio)}")
        for key in OPTIONAL:
            if (value := getattr(p, key)) is not None:
                rest.append(f"--{key.replace('_', '-')}={_exactly(value)}")
        if not isinstance(p.method, str):
            return [f"--time {_exactly(p.time)}", *rest]
        flags = [f"--method {p.method}", f"--time {_exactly(p.time)}"]
        flags.append(f"--threshold {_exactly(p.threshold)}")
        if not (p.rescale_trace and p.adimensionize):
            flags.append("--rescale-trace" if p.rescale_trace else "--no-rescale-trace")
        return flags + rest


def _per_axis(values: tuple[float, ...], axes: str) -> str:
    by_axis = dict(zip("xyz", reversed(values), strict=False))
    ordered = [by_axis[axis] for axis in axes if axis in by_axis]
    return ",".join(map(_exactly, ordered if len(set(values)) > 1 else values[:1]))


def _exactly(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:g}" if float(f"{value:g}") == value else repr(value)


class _BesideFlatRegion(MemoryState):
    """A region that steps like a part of an image in which D is the identity somewhere else."""

    def survey(self, trace: float | None) -> Survey:
        survey, setup = super().survey(trace), self.setup
        free = sum(min(n - 1, 2) / h**2 for n, h in zip(setup.shape, setup.spacing, strict=True))
        return replace(survey, diagonal=max(survey.diagonal, free))


def filtered_tiles(
    source: Patch, region: Box, p: Parameters, times: Sequence[float], threads: int, padded: bool
) -> list[Tile]:
    """Filter a region once, for the tiles of all the times, which must ascend.

    A measured step, and so how often D is rebuilt, is set where the whole image diffuses fastest.
    With the methods that stop at edges, that is in its flat regions, if it is `padded` with any.
    """
    earlier = [time for time in times[:-1] if time > 0]
    stops_at_edges = p.method in ("EED", "cEED", "isotropic") and not p.is_fixed
    kind = _BesideFlatRegion if padded and stops_at_edges else MemoryState
    setup = Setup.of(source.values, p.with_values(time=times[-1]))
    with kind(source.values, setup, threads) as state:
        run_rounds(state, earlier)
    states = state.snapshots | {times[-1]: state.values, 0.0: source.values}
    report = report_of(state)
    uncertain = stops_at_edges and any(each.dt > 2 * p.typical_dt for each in report.rounds)
    starts = list(itertools.accumulate((each.time for each in report.rounds), initial=0.0))[:-1]
    return [
        Tile(
            p.with_values(time=time),
            Patch(states[time], source.box)[region].copy(),
            sum(start < time for start in starts),
            uncertain and time > p.steps_per_update * p.typical_dt,
        )
        for time in times
    ]
