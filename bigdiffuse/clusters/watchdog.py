"""A scheduler plugin that names frozen, hung and unfit workers and hosts, and takes them out."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from distributed import Scheduler

from bigdiffuse.clusters import timeouts
from bigdiffuse.clusters.faults import TaskFaults
from bigdiffuse.clusters.plugin import NOBODY, TASK_TOPIC
from bigdiffuse.clusters.registry import WatchedWorker, WorkerRegistry
from bigdiffuse.storage import Location

_BUSY_PERCENT = 15
# For one task: the hosts that it may fail on, and the workers that it may block at once.
_MOST_HOSTS = _MOST_BLOCKED = 3
# An idle worker is restarted after this many deadlines, even if no other has done its task.
_DEADLINES_TO_RESTART = 3


class Watchdog(WorkerRegistry):
    """The judge of workers and hosts. The key of each task is KIND-NUMBER-NAME."""

    async def start(self, scheduler: Scheduler) -> None:
        await super().start(scheduler)
        self._tasks: dict[str, TaskFaults] = defaultdict(TaskFaults)
        self._deadlines = timeouts.Deadlines()
        # The names of the workers that have died since the last review, by host.
        self._dead: dict[str, list[str]] = defaultdict(list)
        self._watching = asyncio.create_task(self._watch())

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if finish == "forgotten" and self.is_ours(key):
            self._tasks.pop(key, None)
            if details["stimulus_id"] != self.name:
                self.tell("fail_task", key, "The scheduler has dropped a task. Run again.")
        elif finish == "erred" and self.is_ours(key):
            self.tell("note_task_error", key)

    def log_event(self, topic: str, msg: Any) -> None:
        with self._errors_end_the_run():
            self._handle(topic, msg)

    def _handle(self, topic: str, msg: Any) -> None:
        if topic == TASK_TOPIC and self.is_ours(msg["key"]):
            # The result is taken out, because the scheduler keeps its last events.
            result = msg.pop("result", None)
            if worker := self._workers.get(msg["worker"]):
                self._note_progress(msg["key"], worker, result, msg.get("error"))
        elif (worker := self._workers.get(topic)) and isinstance(msg, dict):
            if msg.get("action") == "remove-worker":
                self._note_death(worker, list(filter(self.is_ours, msg["processing-tasks"])))
            elif msg.get("action") == "worker-status-change":
                worker.paused = msg["status"] != "running"
                self._publish(worker)
                if msg["status"] == "paused":
                    self.tell("note_retirement", worker.group)

    async def _watch(self) -> None:
        with self._errors_end_the_run():
            while self.name in self.scheduler.plugins:
                self._changed.clear()
                await self._review()
                # Seldom where there are many workers, however much changes.
                await asyncio.sleep(min(len(self._workers) * 0.002, timeouts.LONGEST_TICK / 2))
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._changed.wait(), 0.2)
        for worker in self._workers.values():
            self._end_check(worker)

    async def _review(self) -> None:
        while self._unwanted:
            await self.remove(self._unwanted.pop())
        if self.name not in self.scheduler.plugins:
            return
        self._clock.tick()
        self.tell("alive")
        while self._dead:
            host, names = self._dead.popitem()
            self.tell(
                "warn", f"Lost {_count(names)} on {host}: killed, crashed, frozen or cut off."
            )
        for step in self._listen, self._check_heartbeat, self._check_deadlines, self._check_start:
            for worker in list(self._workers.values()):
                if worker.address in self._workers:
                    step(worker)
        for key in self._tasks:
            self._avoid_bad_hosts(key)
        for worker in self._workers.values():
            if worker.address not in self.allowed:
                keys = self.assigned(worker.address)
                self.reschedule(
                    *(key for key in keys if worker.frozen or key not in worker.started)
                )
        self.place_waiting()
        self._report_stall()

    def _restart(self, worker: WatchedWorker, message: str, topic: str | None = None) -> None:
        """End one of our own workers. Its supervisor starts another."""
        self.tell("warn", message, topic)
        self.tell("count", 1, 0)
        self._drop(worker)

    def _note_death(self, worker: WatchedWorker, keys: Collection[str]) -> None:
        overrun = ""
        if worker.overrun_note and (note := Path(worker.overrun_note)).exists():
            self.tell("warn", overrun := note.read_text("utf-8"))
        elif not (worker.paused or worker.frozen):
            self._dead[worker.host].append(worker.name)
        self.tell("count", int(not (worker.paused or worker.frozen)), 0)
        self._forget(worker)
        self._note_loss(worker, keys, "memory" if overrun else "death", overrun)

    def _note_loss(self, worker: WatchedWorker, keys: Collection[str], *cause: str) -> None:
        """Count a worker's loss against the tasks that it ran, and not those that waited there."""
        # A task can end its worker before its start is known. The oldest tasks start first.
        order = sorted(keys, key=lambda key: (key not in worker.started, int(key.split("-")[-2])))
        for key in order[: worker.threads]:
            self.tell("count", 0, 1)
            if message := self._tasks[key].note_loss(worker.host, *cause):
                self.restrict(key, set(NOBODY))
                self._tasks.pop(key)
                self.tell("note_error", message)
                self.tell("fail_task", key, message)
            else:
                self._avoid_bad_hosts(key)

    def _listen(self, worker: WatchedWorker) -> None:
        seen, now = self.scheduler.workers[worker.address], self._clock.now()
        if seen.metrics.get("cpu", 0) > _BUSY_PERCENT:
            worker.busy_until = now + timeouts.TASK_SECONDS / 4
        if seen.last_seen != worker.heartbeat:
            worker.heartbeat, worker.heard = seen.last_seen, now
            if worker.frozen:
                worker.frozen, worker.started = False, dict.fromkeys(worker.started, now)
                self._begin_check(worker)

    def _check_heartbeat(self, worker: WatchedWorker) -> None:
        now = self._clock.now()
        if worker.frozen or (silence := now - worker.heard) <= timeouts.SILENCE_SECONDS:
            return
        # A task that holds the GIL for long stops the heartbeat too, so it gets ever longer.
        keys = self._tasks.keys() & self.assigned(worker.address)
        doublings = max((self._tasks[key].losses["silence"] for key in keys), default=0)
        if silence <= timeouts.SILENCE_SECONDS * 2**doublings:
            return
        # The workers of a frozen node did not send their last heartbeats at the same moment.
        group = [each for each in self._present() if each.group == worker.group]
        silent = [each for each in group if now - each.heard > silence / 2]
        self.tell("count", len(group), 0)
        self.tell(
            "warn",
            f"No sign of life for {silence:.0f} s from {_count([each.name for each in silent])} "
            f"on {worker.host}: frozen or cut off. The tasks there go to other workers.",
        )
        for each in silent:
            each.frozen = True
            self._end_check(each)
            self._publish(each)
            self._note_loss(each, self.assigned(each.address), "silence")
        self._end_group(worker, worker.host if silent == group else None, None)

    def _check_deadlines(self, worker: WatchedWorker) -> None:
        now = self._clock.now()
        if worker.check and now - worker.check[1] > timeouts.ADMISSION_SECONDS and self._required:
            places = ", ".join(str(Location(url)) for url, _ in self._required[1])
            where = places or "its installation"
            self._refuse(worker, f"hangs when it looks at {where}. Check its mounts.")
            return
        busy = now < worker.busy_until
        for key, began in () if worker.frozen else worker.started.items():
            kind, age = key.rsplit("-", 2)[0], now - began
            if key not in worker.overdue:
                limit = self._deadlines.seconds(kind, kind not in worker.kinds_done, busy)
                # Doubled each time, so that a task which is merely slow ends at last.
                limit *= 2 ** len(self._tasks[key].hung_on) if key in self._tasks else 1
                if age > limit:
                    self._note_overdue(key, worker, age, limit)
            elif busy and key in self._tasks:
                continue
            elif age > _DEADLINES_TO_RESTART * worker.overdue[key] and self._can_restart(worker):
                hung = f"A task has hung for {age:.0f} s on {worker.host}."
                self._restart(worker, f"{hung} Restarting its worker.", f"hung {worker.host}")
                return

    def _check_start(self, worker: WatchedWorker) -> None:
        """Pass over a worker for a while if it starts no task: an earlier run's may hang there."""
        now = self._clock.now()
        if worker.blocked and now > worker.available_at + timeouts.REMINDER_SECONDS:
            worker.blocked, worker.available_at = False, now
            self._publish(worker)
        elif worker.address not in self.allowed:
            return
        elif worker.started or not self.assigned(worker.address):
            worker.available_at = now
        elif now - worker.available_at > timeouts.TASK_SECONDS + timeouts.COMPILE_SECONDS:
            message = f"Worker {worker.name} on {worker.host} starts no task. Others block it."
            self.tell("warn", message, f"blocked {worker.host}")
            worker.blocked = bool(self.allowed - NOBODY - {worker.address})
            self._publish(worker)
            worker.available_at = now

    def _can_restart(self, worker: WatchedWorker) -> bool:
        return self._owns_workers and not worker.paused

    def _note_overdue(self, key: str, worker: WatchedWorker, age: float, limit: float) -> None:
        worker.overdue[key] = limit
        self._publish(worker)
        self._hosts.note_trouble(worker.host)
        message = f"A task on {worker.host} is overdue after {age:.0f} s."
        remedy = "It is repeated on another worker as soon as one is free."
        self.tell("warn", f"{message} {remedy}", f"overdue {worker.host}")
        if key in self.assigned(worker.address):
            self._tasks[key].hung_on.append(worker.host)
            if sum(key in each.overdue for each in self._present()) < _MOST_BLOCKED:
                self._avoid_bad_hosts(key)
                self.reschedule(key)
                self.tell("count", 0, 1)

    def _report_stall(self) -> None:
        admitted = [worker for worker in self._present() if worker.admitted]
        hosts = {host for t in self._tasks.values() if len(t.hung_on) > 1 for host in t.hung_on}
        if all(worker.overdue for worker in admitted):
            hosts.update(worker.host for worker in admitted)
        if hosts:
            message = (
                f"Tasks hang, or are very slow, wherever they run ({', '.join(sorted(hosts))})."
            )
            advice = "The run keeps waiting. Check the storage, and any method of your own."
            self.tell("warn", f"{message} {advice}", "stall")

    def _note_progress(self, key: str, worker: WatchedWorker, result: Any, error: Any) -> None:
        worker.available_at = now = self._clock.now()
        if not (result or error):
            worker.started[key] = now
            return
        seconds = now - worker.started.pop(key, now)
        if worker.overdue.pop(key, None):
            self._publish(worker)
        # A task is not done while its repeat may still write.
        if not self.is_awaited(key, worker.address):
            return
        if result:
            self._note_result(key, worker, result, seconds)
        else:
            self._note_error(key, worker, *error)

    def _note_result(self, key: str, worker: WatchedWorker, result: bytes, seconds: float) -> None:
        kind, here, faults = key.rsplit("-", 2)[0], worker.host, self._tasks.get(key)
        self.release(key)
        self._deadlines.note(kind, kind not in worker.kinds_done, seconds)
        worker.kinds_done.add(kind)
        self._hosts.note_success(here)
        if faults:
            for host, error in faults.errors.items():
                self._blame(host, here, f"A task failed on {host}, but not on {here}: {error}")
            for hung in [each for each in self._present() if key in each.overdue]:
                if hung.address in self._workers and self._can_restart(hung):
                    self._restart(
                        hung, f"Replacing worker {hung.name} on {hung.host}: a task hangs."
                    )
                fault = f"A task hung on {hung.host}, but not on {here}. Check its mounts."
                self._blame(hung.host, here, fault)
        self.tell("finish_task", key, result)

    def _note_error(self, key: str, worker: WatchedWorker, message: str, is_io: bool) -> None:
        self._hosts.note_trouble(worker.host)
        faults = self._tasks[key]
        is_new_host = worker.host not in faults.errors
        faults.errors[worker.host], faults.failed_at = message, self._clock.now()
        if is_io and is_new_host and self._has_another_host(faults):
            self._avoid_bad_hosts(key)
            self.retry_on_error(key)
            self.tell("count", 0, 1)
        else:
            self.tell("note_error", f"A task failed on {', '.join(faults.errors)}: {message}")

    def _has_another_host(self, faults: TaskFaults) -> bool:
        if self._is_one_host or not 0 < len(faults.errors) < _MOST_HOSTS:
            return False
        workers = self._present()
        if any(worker.host not in faults.errors and not worker.refusal for worker in workers):
            return True
        waited = self._clock.now() - faults.failed_at
        return len(workers) < self._expected and waited < timeouts.NEWCOMER_SECONDS

    def _avoid_bad_hosts(self, key: str) -> None:
        """Keep a task off the hosts where it failed and, if others are usable, where it hung."""
        faults = self._tasks[key]
        usable = [worker for worker in self._workers.values() if worker.address in self.allowed]
        if self._has_another_host(faults):
            usable = [worker for worker in usable if worker.host not in faults.errors]
        usable = [worker for worker in usable if worker.host not in faults.hung_on] or usable
        self.restrict(key, {*NOBODY, *(worker.address for worker in usable)})

    def _blame(self, host: str, good_host: str, fault: str) -> None:
        if host == good_host:
            return
        self._hosts.note_fault(host, good_host)
        if not self._is_bad(host):
            self.tell("warn", fault, f"fault {host}")
            return
        self.tell("exclude", host, reason := f"Tasks keep going wrong there. {fault}")
        for worker in {each.group: each for each in self._present() if each.host == host}.values():
            self._dismiss(worker, reason)


def _count(names: list[str]) -> str:
    return f"worker {names[0]}" if len(names) == 1 else f"{len(names)} workers"
