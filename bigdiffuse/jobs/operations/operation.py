"""An operation as a value: its halo, memory, outputs, identity and block function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bigdiffuse.config import Job
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.plan.blocks import BlockPlan
from bigdiffuse.engine.plan.one_sweep_blocks import Footprint, OneSweepBlockPlan
from bigdiffuse.jobs.durable.identity import identity_with, section_identity
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.scheme.declared_operations import DeclaredOperation
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.storage import Location

if TYPE_CHECKING:
    from bigdiffuse.engine.stored.one_sweep import BlockFunction
    from bigdiffuse.jobs.work.runners import OperationRunner, Work


@dataclass(frozen=True)
class Operation(ABC):
    """What a job does to each image. Only `runner` may load numba, so that a plan is quick."""

    job: Job
    series: Series
    declared: ClassVar[DeclaredOperation]
    # Whether an image that fits in memory can be done without blocks.
    takes_whole_images: ClassVar[bool] = False

    @abstractmethod
    def settings(self, chosen: Sequence[Parameters] = ()) -> Json:
        """The section that repeats the job, with the automatic values once they are known."""

    @abstractmethod
    def targets(self, widened: bool | None = None) -> tuple[Target, ...]:
        """The volumes that go with the output, and last the output itself."""

    @abstractmethod
    def block_plan(self, **fields: Any) -> BlockPlan: ...

    @abstractmethod
    def runner(self, work: Work) -> OperationRunner: ...

    def identity(self) -> Json:
        own = section_identity(self.declared.section, self.settings())
        return identity_with(own, self.job, self.series)

    def plan_details(self, targets: Sequence[Target]) -> Json:
        """Further keys of the plan's JSON."""
        return {}

    @classmethod
    def text(cls, settings: Json) -> str:
        """The settings in a line."""
        return ", ".join(f"{key} {value}" for key, value in settings.items())

    @classmethod
    def label(cls, record: Json) -> str:
        """How a volume with this record was made, in the few words that a header has room for."""
        return cls.text(record[cls.declared.section])

    @classmethod
    def plan_rows(cls, plan: Json) -> dict[str, str]:
        """The operation's rows in the text of a plan."""
        return {"Settings": cls.text(plan[cls.declared.section])}

    @classmethod
    def published_beside(cls, output: Location, identity: Json) -> tuple[list[Location], ...]:
        """The further volumes, and the small files, that a job of this identity has published."""
        return [], []


class OneSweepOperation(Operation):
    """An operation whose result at a voxel follows from the input within a fixed halo."""

    # What the progress says while it runs.
    doing: ClassVar[str]

    @property
    @abstractmethod
    def footprint(self) -> Footprint: ...

    @abstractmethod
    def prepared(
        self, work: Work, index: int, image: InputImage
    ) -> tuple[BlockFunction, InputImage]:
        """The block function of an image, and the image as that is to get it.

        The function runs on the workers, and gives a block of each target's result.
        """

    def outcomes(self, work: Work, sums: list[np.ndarray]) -> list[Json]:
        """What the record says of each image, given the sums of its blocks."""
        return [{} for _ in sums]

    def block_plan(self, **fields: Any) -> BlockPlan:
        return OneSweepBlockPlan(footprint=self.footprint, **fields)

    def runner(self, work: Work) -> OperationRunner:
        from bigdiffuse.jobs.work.runners import OneSweepRunner

        return OneSweepRunner(work, self)
