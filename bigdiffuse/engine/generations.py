"""The one way to save an image between rounds: a store in scratch for each generation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdiffuse.boxes import Grid
from bigdiffuse.storage import Location
from bigdiffuse.storage.block_store import BlockStore

_PREFIX = "generation-"


def generation_name(number: int) -> str:
    """A generation holds the values after that number of rounds. Generation 0 is the input."""
    return f"{_PREFIX}{number}"


def generation_of(name: str) -> int | None:
    return int(name.removeprefix(_PREFIX)) if name.startswith(_PREFIX) else None


@dataclass(frozen=True)
class Generations:
    scratch: Location
    grid: Grid
    channels: int
    dtype: np.dtype

    def named(self, name: str) -> BlockStore:
        return BlockStore(self.scratch / name, self.grid, self.channels, self.dtype)

    def of(self, number: int) -> BlockStore:
        return self.named(generation_name(number))

    def create(self, number: int) -> BlockStore:
        (store := self.of(number)).create()
        return store

    def existing(self) -> list[BlockStore]:
        return [self.named(name) for name in self.scratch.names() if generation_of(name)]
