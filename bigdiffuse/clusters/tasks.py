"""A task, its attempts, and what their fates say about it."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from bigdiffuse.clusters.membership import Departure
from bigdiffuse.clusters.roster import Member
from bigdiffuse.errors import RunError

if TYPE_CHECKING:
    from distributed import Client

# A worker's death is seldom its task's fault.
_MOST_DEATHS = 20
_MOST_OVERRUNS = 3


class AttemptLost(Exception):
    """Dask has neither a result nor an error of the task's own."""


@dataclass(eq=False)
class Task:
    kind: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    future: Future[Any] = field(default_factory=Future)
    attempts: list[Attempt] = field(default_factory=list)
    starts: int = 0
    # The first good result and the host that gave it, while other attempts still run.
    result: Any = None
    solved_on: str | None = None
    # By host, and the time of the last.
    errors: dict[str, BaseException] = field(default_factory=dict)
    failed_at: float = 0.0
    # The host of each worker on which it was overdue.
    hung_on: dict[Member, str] = field(default_factory=dict)
    # Each doubles a limit, so that a task which is merely slow ends at last.
    restarts: int = 0
    silences: int = 0
    deaths: int = 0
    overruns: int = 0

    @property
    def is_settled(self) -> bool:
        return self.solved_on is not None or self.future.done()

    def note(self, departure: Departure, host: str) -> RunError | None:
        """Count the loss of its worker. Return the error if that was one too many."""
        self.deaths += departure.died
        self.silences += departure.fell_silent
        self.overruns += bool(departure.memory_overrun)
        if self.overruns >= _MOST_OVERRUNS:
            return RunError(
                f"{departure.memory_overrun} One task did this {self.overruns} times. Raise "
                "compute.memory or lower compute.block, and run again."
            )
        if self.deaths >= _MOST_DEATHS:
            return RunError(
                f"One task has killed several workers in a row, the last on {host}, most likely "
                "for lack of memory or walltime. Raise compute.memory, and run again to continue."
            )
        return None

    def end(self, error: BaseException | None = None) -> None:
        # The caller may cancel at any moment.
        with suppress(InvalidStateError):
            if error is None:
                self.future.set_result(self.result)
            else:
                self.future.set_exception(error)


@dataclass(eq=False)
class Attempt:
    task: Task
    member: Member
    started: float
    compiles: bool
    overdue: bool = False
    running: asyncio.Task[None] = field(init=False)


async def run_on(client: Client, member: Member, task: Task) -> tuple[Any, BaseException | None]:
    """Return the task's result or its error. Raise AttemptLost if there is neither."""
    from distributed import KilledWorker

    try:
        future = client.submit(task.function, *task.args, workers=[member.address], pure=False)
    except Exception as error:  # It cannot be pickled.
        return None, error
    try:
        raised = await future.exception()
        if isinstance(raised, KilledWorker) or future.status == "cancelled":
            raise AttemptLost
        if raised is not None:
            return None, raised
        # The client would fetch many results in one call, which one frozen worker holds up.
        answer = await client.scheduler.gather(keys=[future.key])
        if answer["status"] != "OK":
            raise AttemptLost
        return answer["data"][future.key], None
    except OSError:
        raise AttemptLost from None
    finally:
        future.release()


def may_be_the_hosts_fault(error: BaseException) -> bool:
    causes: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in causes:
        causes.append(link)
        link = link.__cause__ or link.__context__
    return any(isinstance(cause, OSError | RunError) for cause in causes)
