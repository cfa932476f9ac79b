"""A greedy search for the threshold, scales, time and rounds with the least estimated error."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy as np

from bigdiffuse.engine.plan.costs import expected_rounds, voxel_seconds
from bigdiffuse.scheme.parameters import LONGEST_CHOSEN_TIME, Parameters
from bigdiffuse.tuning.trials import Score, Trials

# The times to try, in voxels squared. From 0.58 on, each nearly fills its last round, for cubic
# voxels.
TIMES: tuple[float, ...] = (
    *(0.02, 0.04, 0.08, 0.15, 0.25, 0.35, 0.58, 1.15, 1.75, 2.3, 3.5, 4.6, 6.4, 8.1, 11, 16, 22),
    LONGEST_CHOSEN_TIME,
)
# Each key's values to try, and the index of the first to be tried. Scales are in voxels, and the
# threshold is a factor on the one that a rule gives for the scales.
GRID = {
    "feature_scale": ((0.4, 0.6, 0.85, 1.2, 1.6, 2.2, 3.0, 4.0), 3),
    "noise_scale": ((0.3, 0.5, 0.7, 0.9, 1.2, 1.6, 2.1), 2),
    "threshold": (tuple(2 ** (k / 2) for k in range(-14, 13)), 12),
}
# Errors this close count as equal, and the cheaper setting is taken.
_EQUAL_DECIBELS = 0.1
# Unless it lets this much more noise pass: a noise model that is too low would hide that loss.
_PASSED_DECIBELS = 0.5
# A longer time, or a step of the search, must gain this much.
_WORTHWHILE_DECIBELS = 0.03
# No new setting is tried after so many seconds of modelled work on the sample. Nothing is timed,
# so that the choice is the same on any machine.
_BUDGET = 11.5
# Up to this time, in voxels squared, a longer one gains little only because both are short.
_SHORT_TIME = 0.58
# The numbers of Chebyshev rounds that are tried in turn, each if it shortens them to this share.
# Against the truth, more rounds than these gain far less than the estimate promises.
_ROUNDS, _SHORTER = (2, 3), 0.9
_TIMES_IN_ROUNDS = (1.5, 2, 2.5, 3, 4)


class GridPoint(NamedTuple):
    """A setting, by its index in `GRID` for each key that is searched."""

    indices: tuple[int, ...]
    # None for a single round, and where it is not searched.
    time_per_update: float | None = None


class Candidate(NamedTuple):
    # The values that were searched for, but for the time.
    setting: dict[str, float]
    time: float
    rounds: int
    # The modelled work for one voxel.
    seconds: float
    score: Score


@dataclass
class Search:
    trials: Trials
    # The filter for the sample's values, with lengths in voxels, given a setting.
    parameters_for: Callable[[dict[str, float]], Parameters]
    keys: Collection[str]
    times: Sequence[float]
    # Called with the share of the budget that is used.
    report: Callable[[float], None]

    def __post_init__(self) -> None:
        self._keys = [key for key in GRID if key in self.keys]
        self._tried: dict[GridPoint, list[Candidate]] = {}
        self._work = 0.0

    def best(self) -> Candidate:
        start = {key: GRID[key][1] for key in self._keys}
        if {"threshold", "time_per_update"} <= {*self.keys}:
            # A single round sees all the noise, and so needs a higher threshold.
            start["threshold"] += 2
        here = GridPoint(tuple(start.values()))
        self._least(here)
        # Long strides first: sampled Gaussians leave hollows that single steps get stuck in.
        for key in self._keys:
            here = self._climbed(here, key, 2)
        here = self._settled(here)
        if "time_per_update" in self.keys:
            self._settled(self._with_more_rounds(here))
        found = [each for tried in self._tried.values() for each in tried]
        least = min(each.score for each in found)
        equal = [each for each in found if not exceeds(each.score, least, _EQUAL_DECIBELS)]
        most_passed = least.passed * 10 ** (_PASSED_DECIBELS / 10)
        equal = [each for each in equal if each.score.passed <= most_passed]
        return min(equal, key=lambda each: (each.seconds, each.score))

    def _settled(self, here: GridPoint) -> GridPoint:
        before = None
        while here != before:
            before = here
            for key in self._keys:
                here = self._climbed(here, key, 1)
        return here

    def _with_more_rounds(self, here: GridPoint) -> GridPoint:
        """The point with more rounds while they gain. Each number has its own best threshold."""
        for count in _ROUNDS:
            best = min(self._tried[here], key=lambda each: each.score)
            if best.time < _SHORT_TIME or self._work >= _BUDGET:
                break
            if best.time / count > _SHORTER * (here.time_per_update or best.time):
                continue
            there = here._replace(time_per_update=_rounded_up(best.time / count))
            if "threshold" in self._keys:
                there = self._climbed(there, "threshold", 1)
            if not self._is_better(there, here):
                break
            here = there
        return here

    def _climbed(self, here: GridPoint, key: str, stride: int) -> GridPoint:
        for step in -stride, stride:
            start = here
            while (there := self._neighbour(here, key, step)) and self._is_better(there, here):
                here = there
            if here != start:
                break
        return here

    def _neighbour(self, here: GridPoint, key: str, step: int) -> GridPoint | None:
        indices, axis = list(here.indices), self._keys.index(key)
        indices[axis] += step
        there = here._replace(indices=tuple(indices))
        on_grid = 0 <= indices[axis] < len(GRID[key][0])
        return there if on_grid and (there in self._tried or self._work < _BUDGET) else None

    def _is_better(self, there: GridPoint, here: GridPoint) -> bool:
        return exceeds(self._least(here), self._least(there), _WORTHWHILE_DECIBELS)

    def _least(self, point: GridPoint) -> Score:
        if point not in self._tried:
            self._tried[point] = self._try(point)
        return min(each.score for each in self._tried[point])

    def _try(self, point: GridPoint) -> list[Candidate]:
        setting = {key: GRID[key][0][n] for key, n in zip(self._keys, point.indices, strict=True)}
        times, found = self._times(point), list[Candidate]()
        if "time_per_update" in self.keys:
            setting["time_per_update"] = point.time_per_update or times[-1]
        p = self.parameters_for(setting)
        for time, score in zip(times, self.trials.over_time(p, times), strict=True):
            self.report(min(self._work / _BUDGET, 1))
            until = replace(p, time=time)
            found.append(
                Candidate(setting, time, expected_rounds(until), voxel_seconds(until), score)
            )
            if len(found) > 1 and _has_levelled_off(*found[-2:]):
                break
        self._work += found[-1].seconds * self.trials.voxels
        return found

    def _times(self, point: GridPoint) -> Sequence[float]:
        """The times to try for a point. A very short last round would not be worth its build."""
        if point.time_per_update is None:
            return self.times
        times = [count * point.time_per_update for count in _TIMES_IN_ROUNDS]
        return [time for time in times if self.times[0] <= time <= self.times[-1]] or self.times


def _rounded_up(value: float) -> float:
    """The value, rounded up to three digits."""
    return float(Context(3, ROUND_CEILING).create_decimal(f"{value:.9g}"))


def best_time(trials: Trials, p: Parameters, report: Callable[[float], None]) -> float:
    """The best time: a parabola's vertex in log time, so that it does not jump with the data."""
    errors: list[float] = []
    for score in trials.over_time(p, TIMES):
        report(len(errors) / len(TIMES))
        errors.append(score.error)
        if score.error > min(errors):
            break
    best = int(np.argmin(errors))
    if best == 0 or best == len(errors) - 1:
        return TIMES[best] if errors[best] < 1 else 0.0
    curvature, slope, _ = np.polyfit(np.log(TIMES[best - 1 : best + 2]), errors[-3:], 2)
    return math.exp(-slope / (2 * curvature))


def exceeds(score: Score, other: Score, decibels: float) -> bool:
    return score.error - other.error > (10 ** (decibels / 10) - 1) * other.cautious_error


def _has_levelled_off(before: Candidate, now: Candidate) -> bool:
    if now.time <= _SHORT_TIME:
        return now.score.error > before.score.error
    return not exceeds(before.score, now.score, _WORTHWHILE_DECIBELS)
