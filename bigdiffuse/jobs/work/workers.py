"""The workers of a batch: threads of this process, or one cluster that starts when first needed."""

from __future__ import annotations

import hashlib
import importlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from bigdiffuse.clusters import (
    Cluster,
    Health,
    NodeProcess,
    Resources,
    launch_early,
    remove_logs,
    start_cluster,
)
from bigdiffuse.config import FieldJob
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.errors import InputError, Stopped
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.storage import Location

# Imported once on each node, before its workers fork. The driver needs them too.
_PRELOAD = (
    "bigdiffuse.jobs.work.outputs",
    "bigdiffuse.engine.stored.state",
    "bigdiffuse.formats.zarrs.write",
)
_ON_WORKERS = (*_PRELOAD, "bigdiffuse.engine.overlap")


class HeadStart:
    """Local workers that import their libraries while the driver plans."""

    def __init__(self, resources: Resources | None) -> None:
        self._node = launch_early(resources, _ON_WORKERS) if resources else None

    def take(self) -> NodeProcess | None:
        node, self._node = self._node, None
        return node

    def close(self) -> None:
        if node := self.take():
            node.abandon()


class SharedWorkers:
    def __init__(self, check_stop: Callable[[], None], head_start: HeadStart) -> None:
        self._check_stop, self._head_start = check_stop, head_start
        self._stack = ExitStack()
        self._cluster: Cluster | None = None
        self._folder: Location | None = None
        self._logs_matter = False

    def __enter__(self) -> SharedWorkers:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close(keep_logs=False)

    def health(self) -> Health:
        return self._cluster.health() if self._cluster else Health()

    def close(self, keep_logs: bool) -> None:
        """End the cluster. Its logs also stay if it has seen a fault."""
        if self._cluster and keep_logs:
            self._cluster.keep_logs()
        self._stack.close()
        if self._folder and not (keep_logs or self._logs_matter):
            remove_logs(self._folder.local_path)
        self._cluster = self._folder = None

    @contextmanager
    def closed_on_failure(self) -> Iterator[None]:
        """The cluster may be the cause. So its logs stay, and the next job gets a new one."""
        try:
            yield
        except (InputError, Stopped):
            raise
        except Exception:
            self.close(keep_logs=True)
            raise

    @contextmanager
    def pool(
        self, plan: Plan, written: list[Location], check: Callable[[], None]
    ) -> Iterator[TaskPool]:
        """Workers that see the job's input and the places that it writes to."""
        workers = plan.block_plan.workers
        if not plan.needs_cluster:
            with ThreadPoolExecutor(workers.count) as threads:
                yield TaskPool(lambda _, *call: threads.submit(*call), workers.count, check)
            return
        volumes = plan.series.volumes.values()
        cluster = self._started(plan, [volume.sources[0] for volume in volumes] + written)

        def check_all() -> None:
            check()
            cluster.check()

        yield TaskPool(cluster.submit, workers.count * workers.threads, check_all)
        # This job's scratch is about to go, and a worker that joins then is not at fault.
        cluster.require([])
        self._logs_matter = False

    def _note_logs_kept(self) -> None:
        self._logs_matter = True

    def _started(self, plan: Plan, must_see: list[Location]) -> Cluster:
        if self._cluster:
            self._cluster.require(must_see)
            return self._cluster
        # Job scripts and their logs need a file system, even if the output is in an object store.
        output = plan.job.plate if isinstance(plan.job, FieldJob) else plan.output
        name, beside = output.name, output.parent
        if not output.is_local:
            name += f"-{hashlib.sha256(str(output).encode()).hexdigest()[:8]}"
            beside = Location(str(Path.cwd()))
        self._folder = beside / f"{name}.cluster.bigdiffuse"
        # The logs of an earlier attempt stay until a job has been done.
        self._logs_matter = self._folder.exists()
        starting = start_cluster(
            plan.compute.cluster_settings(),
            folder=self._folder.local_path,
            must_see=must_see,
            check_stop=self._check_stop,
            preload=_ON_WORKERS,
            meanwhile=lambda: [importlib.import_module(module) for module in _PRELOAD],
            note_logs_kept=self._note_logs_kept,
            node=self._head_start.take(),
        )
        self._cluster = self._stack.enter_context(starting)
        return self._cluster
