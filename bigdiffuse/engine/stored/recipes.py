"""How one sweep makes its stores from a generation. Any block can be made again from that."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from bigdiffuse.boxes import Index
from bigdiffuse.engine.generations import generation_name, generation_of
from bigdiffuse.engine.rounds import FINAL, result_name
from bigdiffuse.scheme.round_plans import RoundPlan, SweepPlan


@dataclass(frozen=True)
class Recipe:
    # The number of the generation that is read.
    parent: int
    # With no rounds, the values stay as they are.
    plan: SweepPlan
    # The name of the values after the sweep: a generation's or a result's.
    main: str
    # How often the halo was widened, for the blocks whose halo was.
    widened: dict[Index, int] = field(default_factory=dict)

    @classmethod
    def following(cls, parent: int, plan: SweepPlan) -> Recipe:
        return cls(
            parent, plan, FINAL if plan.is_last else generation_name(parent + len(plan.rounds))
        )

    @classmethod
    def from_json(cls, entry: dict[str, Any], parent: int, main: str | None = None) -> Recipe:
        if "leg" in entry:
            widened = {tuple(block): count for block, count in entry["widened"]}
            return cls(parent, SweepPlan.from_json(entry["leg"]), entry["main"], widened)
        # Format 1 has one round or none, and makes each result in a sweep of its own.
        plan = SweepPlan((RoundPlan.from_json(entry["move"]),) if entry["move"] else ())
        return cls(parent, plan, main) if main else cls.following(parent, plan)

    def as_json(self) -> dict[str, Any]:
        fields = {"parent": self.parent, "leg": self.plan.as_json(), "main": self.main}
        return fields | {"widened": list(self.widened.items())}

    @property
    def names(self) -> list[str]:
        return [*(result_name(snapshot.time) for snapshot in self.plan.snapshots), self.main]

    @property
    def results(self) -> list[str]:
        return [name for name in self.names if generation_of(name) is None]
