"""How one sweep makes its stores from a generation. Any block can be made again from that."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

from bigdiffuse.boxes import Index
from bigdiffuse.engine.rounds import FINAL, result_name
from bigdiffuse.scheme.moves import Leg, Move

_GENERATION = "generation-"


def generation_name(number: int) -> str:
    """A generation holds the values after that number of rounds."""
    return f"{_GENERATION}{number}"


def generation_of(name: str) -> int | None:
    return int(name.removeprefix(_GENERATION)) if name.startswith(_GENERATION) else None


@dataclass(frozen=True)
class Recipe:
    # Generation 0 is the input.
    parent: int
    # With no moves, the values stay as they are.
    leg: Leg
    # The name of the values after the leg: a generation's or a result's.
    main: str
    # Of the blocks whose halo was too narrow: how often it has been widened.
    widened: dict[Index, int] = field(default_factory=dict)

    @classmethod
    def following(cls, parent: int, leg: Leg) -> Recipe:
        return cls(parent, leg, FINAL if leg.arrives else generation_name(parent + len(leg.moves)))

    @classmethod
    def from_json(cls, entry: dict[str, Any], parent: int, main: str | None = None) -> Recipe:
        if "leg" in entry:
            widened = {tuple(block): count for block, count in entry["widened"]}
            return cls(parent, Leg.from_json(entry["leg"]), entry["main"], widened)
        # Format 1 has one move or none, and makes each result in a sweep of its own.
        leg = Leg((Move.from_json(entry["move"]),) if entry["move"] else ())
        return cls(parent, leg, main) if main else cls.following(parent, leg)

    def as_json(self) -> dict[str, Any]:
        fields = {"parent": self.parent, "leg": asdict(self.leg), "main": self.main}
        return fields | {"widened": list(self.widened.items())}

    @property
    def names(self) -> list[str]:
        return [*(result_name(branch.time) for branch in self.leg.branches), self.main]

    @property
    def results(self) -> list[str]:
        return [name for name in self.names if generation_of(name) is None]
