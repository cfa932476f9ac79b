"""The settings of each channel: what tuning chose, and what the user has made of that."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import NamedTuple

from bigdiffuse.engine.plan.costs import expected_rounds
from bigdiffuse.jobs.work.choosing import chooser_for
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.tuning import Choice
from bigdiffuse.tuning.choice import rounded
from bigdiffuse.tuning.places import Place
from bigdiffuse.viewer.subject import Subject

_MOST_ROUNDS = 3


class Aim(NamedTuple):
    """What tuning is asked for."""

    strength: float = 1.0
    # The part to tune on, if not a sample of all.
    place: Place | None = None


class Settings:
    """The settings for one volume and method. A threshold's meaning depends on the method."""

    def __init__(self, method: str, aim: Aim) -> None:
        self.method, self.aim = method, aim
        # By the group of channels.
        self.tuned: dict[int, Choice] = {}
        self._changed: dict[int, Parameters] = {}

    def tune(self, subject: Subject, group: int, report: Callable[[float], None]) -> None:
        """Make the choice that a run would make. Call it in the background."""
        if group not in self.tuned:
            job, series = subject.job(self.method), subject.series(self.method)
            self.tuned[group] = chooser_for(job, series, group, report).aimed(*self.aim).choose()

    def __getitem__(self, group: int) -> Parameters:
        return self._changed.get(group) or self.tuned[group].parameters

    def change(self, group: int, name: str, value: float | None) -> None:
        """Set a value. A new time keeps the tuned number of rounds, so a long one stays quick."""
        changes = {name: value}
        if name == "time" and value:
            rounds = min(max(expected_rounds(self.tuned[group].parameters), 1), _MOST_ROUNDS)
            changes["time_per_update"] = rounded(value / rounds)
        self._changed[group] = self[group].with_values(**changes)

    def reset(self, group: int) -> None:
        self._changed.pop(group, None)

    def copy(self) -> Settings:
        """A copy that later changes do not reach. What either tunes serves both."""
        other = Settings(self.method, self.aim)
        other.tuned, other._changed = self.tuned, dict(self._changed)
        return other


class AllSettings:
    def __init__(self) -> None:
        self._kept: dict[Hashable, Settings] = {}

    def of(self, subject: Subject, method: str, aim: Aim) -> Settings:
        return self._kept.setdefault((subject.key, method, aim), Settings(method, aim))
