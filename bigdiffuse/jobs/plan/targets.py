"""The volumes that a job will write."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.config import Output
from bigdiffuse.formats import OutputPlan, Volume, WriteOptions, plan_for_blocks, plan_output
from bigdiffuse.jobs.durable.records import Json, sidecar_of
from bigdiffuse.storage import Location


@dataclass(frozen=True)
class Target:
    """The output, or a volume that goes with it."""

    location: Location
    # Its name among the results of an image.
    result: str
    # All but its voxels, and how many of its channels each image gives.
    volume: Volume
    channels: int
    plan: OutputPlan
    given: WriteOptions
    kind: str = "output"
    # What its record has besides the job's, and by which it is known as one of its kind.
    own_keys: Json = field(default_factory=dict)
    # The small files that are published with it.
    statistics: tuple[Location, ...] = ()
    # Whether it is float32 only because the input's type is too coarse.
    is_widened: bool = False

    @classmethod
    def planned(
        cls,
        place: Location,
        result: str,
        volume: Volume,
        channels: int,
        output: Output,
        dtype: np.dtype | None,
    ) -> Target:
        options = WriteOptions(**{f.name: getattr(output, f.name) for f in fields(WriteOptions)})
        return cls(
            place, result, volume, channels, plan_output(volume, place, options, dtype), options
        )

    @property
    def entries(self) -> list[Location]:
        """Everything that is published, in that order: the volume's main entry is last."""
        own = [self.location.parent / name for name in self.plan.names]
        return [*self.statistics, *[sidecar_of(self.location)] * (not self.plan.parallel), *own]

    @property
    def result_bytes(self) -> int:
        return math.prod(self.volume.voxels.shape) * self.plan.dtype.itemsize


def for_blocks(targets: tuple[Target, ...], block: Index) -> tuple[Target, ...]:
    """The targets as blocks of this shape write them, if they can write all."""
    plans = [plan_for_blocks(t.volume, t.plan, t.given, block, t.channels) for t in targets]
    if not all(plan.covered for plan in plans):
        return targets
    return tuple(replace(each, plan=plan) for each, plan in zip(targets, plans, strict=True))
