"""A greedy search for the threshold, both scales and the time with the least estimated error."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigdiffuse.engine.plan.costs import expected_rounds
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.tuning.trials import Score, Trials

# In voxels squared. From 0.58 on, each nearly fills its last round, for cubic voxels.
TIMES = (
    0.02,
    0.04,
    0.08,
    0.15,
    0.25,
    0.35,
    0.58,
    1.15,
    1.75,
    2.3,
    3.5,
    4.6,
    6.4,
    8.1,
    11,
    16,
    22,
    32,
)
# The rungs that the search climbs, and the one on which it starts. Scales are in voxels, and the
# threshold is a factor on the one that a rule gives for the scales.
LADDERS = {
    "feature_scale": ((0.4, 0.6, 0.85, 1.2, 1.6, 2.2, 3.0, 4.0), 3),
    "noise_scale": ((0.3, 0.5, 0.7, 0.9, 1.2, 1.6, 2.1), 2),
    "threshold": (tuple(2 ** (k / 2) for k in range(-14, 13)), 12),
}
# Errors this close count as equal, and the cheaper setting is taken.
_EQUAL_DECIBELS = 0.1
# A longer time, or a step of the search, must gain this much.
_WORTHWHILE_DECIBELS = 0.03
# No new setting is tried after so many voxels times rounds. It is work, not seconds, so that the
# choice is the same on any machine.
_BUDGET = 110e6

Rungs = tuple[int, ...]


class Found(NamedTuple):
    # The values on the ladders that were searched.
    setting: dict[str, float]
    time: float
    rounds: int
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
        self._keys = [key for key in LADDERS if key in self.keys]
        self._tried: dict[Rungs, list[Found]] = {}
        self._work = 0

    def best(self) -> Found:
        here = tuple(LADDERS[key][1] for key in self._keys)
        self._least(here)
        # Long strides first: sampled Gaussians leave hollows that single rungs get stuck in.
        for axis in range(len(here)):
            here = self._climbed(here, axis, 2)
        before = None
        while here != before:
            before = here
            for axis in range(len(here)):
                here = self._climbed(here, axis, 1)
        found = [each for tried in self._tried.values() for each in tried]
        least = min(each.score for each in found)
        equal = [each for each in found if not _exceeds(each.score, least, _EQUAL_DECIBELS)]
        return min(equal, key=lambda each: (each.rounds, each.score))

    def _climbed(self, here: Rungs, axis: int, stride: int) -> Rungs:
        for step in -stride, stride:
            start = here
            while (there := self._neighbour(here, axis, step)) and _exceeds(
                self._least(here), self._least(there), _WORTHWHILE_DECIBELS
            ):
                here = there
            if here != start:
                break
        return here

    def _neighbour(self, here: Rungs, axis: int, step: int) -> Rungs | None:
        there = (*here[:axis], here[axis] + step, *here[axis + 1 :])
        on_ladder = 0 <= there[axis] < len(LADDERS[self._keys[axis]][0])
        return there if on_ladder and (there in self._tried or self._work < _BUDGET) else None

    def _least(self, rungs: Rungs) -> Score:
        if rungs not in self._tried:
            self._tried[rungs] = self._try(rungs)
        return min(each.score for each in self._tried[rungs])

    def _try(self, rungs: Rungs) -> list[Found]:
        setting = {key: LADDERS[key][0][n] for key, n in zip(self._keys, rungs, strict=True)}
        p, found = self.parameters_for(setting), list[Found]()
        for time, score in zip(self.times, self.trials.over_time(p, self.times), strict=True):
            self.report(min(self._work / _BUDGET, 1))
            found.append(Found(setting, time, expected_rounds(p.with_values(time=time)), score))
            if len(found) > 1 and _has_levelled_off(*found[-2:]):
                break
        self._work += found[-1].rounds * self.trials.voxels
        return found


def least_time(trials: Trials, p: Parameters, report: Callable[[float], None]) -> float:
    """The vertex of a parabola in log time, so that the choice does not jump with the data."""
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


def _exceeds(score: Score, other: Score, decibels: float) -> bool:
    return score.error - other.error > (10 ** (decibels / 10) - 1) * other.cautious_error


def _has_levelled_off(before: Found, now: Found) -> bool:
    """Within the first round, short times gain little only because they are short."""
    if now.rounds == 1:
        return now.score.error > before.score.error
    return not _exceeds(before.score, now.score, _WORTHWHILE_DECIBELS)
