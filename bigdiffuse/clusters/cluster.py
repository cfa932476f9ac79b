"""Starts a cluster of any kind, watches it, and leaves nothing of it behind."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bigdiffuse.clusters import running, scripts, tls
from bigdiffuse.clusters.fleet import Fleet
from bigdiffuse.clusters.orders import Orders
from bigdiffuse.clusters.processes import NodeProcess
from bigdiffuse.clusters.queues import SYSTEMS
from bigdiffuse.clusters.settings import ClusterSettings
from bigdiffuse.clusters.sizing import size_allocation, size_cluster
from bigdiffuse.clusters.support import call_watching, quiet_dask
from bigdiffuse.errors import RunError
from bigdiffuse.storage import Location
from bigdiffuse.version import __version__

if TYPE_CHECKING:
    from distributed import Client

    from bigdiffuse.clusters.scheduler import Roster

log = logging.getLogger("bigdiffuse")

_CLOSE_SECONDS = 3
_ATTEMPTS = 5


class Cluster:
    def __init__(
        self, client: Client, check_workers: Callable[[], None], check_stop: Callable[[], None]
    ) -> None:
        self.client = client
        self._check_workers = check_workers
        self._check_stop = check_stop
        self._topic: str | None = None
        self._unfit: list[str] = []

    def check(self) -> None:
        """Replace what has died, and raise RunError if the cluster cannot do the work."""
        if self._unfit:
            raise RunError(self._unfit[0])
        if self.client.status in ("closing", "closed"):
            raise RunError("The connection to the scheduler is lost. Run again to continue.")
        self._check_workers()

    def require(self, must_see: Sequence[Location]) -> None:
        """Admit only workers, present and future, that see these places and no earlier ones."""
        from bigdiffuse.clusters.admission import Admission

        places = [(place.url, dict(place.storage_options)) for place in must_see]
        plugin = Admission(self.client.id, __version__, places)
        if not self._topic:
            self._topic = plugin.name
            self.client.subscribe_topic(plugin.name, lambda event: self._unfit.append(event[1]))
        for _ in range(_ATTEMPTS):
            # It fails if a worker dies meanwhile.
            with suppress(OSError):
                call_watching(lambda: self.client.register_plugin(plugin), self._watch)
                return
        raise RunError("Workers keep dropping out while they are checked. Run again to continue.")

    def _watch(self) -> None:
        self._check_stop()
        self.check()

    def _wait_until(self, is_ready: Callable[[], bool]) -> None:
        while not is_ready():
            self._watch()
            time.sleep(0.02)

    def _withdraw_check(self) -> None:
        """Leave a scheduler that is not ours as it was."""
        if self._topic:
            remove = self.client.scheduler.unregister_worker_plugin
            # A worker that is held back never answers, but the scheduler drops the check first.
            with suppress(Exception):
                self.client.sync(remove, name=self._topic, callback_timeout=_CLOSE_SECONDS)


@dataclass(frozen=True)
class _Start:
    settings: ClusterSettings
    folder: Path
    must_see: Sequence[Location]
    check_stop: Callable[[], None]
    preload: Sequence[str]
    meanwhile: Callable[[], object]
    stack: ExitStack


@contextmanager
def start_cluster(
    settings: ClusterSettings,
    *,
    folder: Path,
    must_see: Sequence[Location],
    check_stop: Callable[[], None],
    preload: Sequence[str] = (),
    meanwhile: Callable[[], object] = lambda: None,
) -> Iterator[Cluster]:
    """Yield a cluster that has a worker (a local one: all its workers).

    `folder` holds logs, credentials and job ids, and every node must see it. `check_stop` is called
    in every wait, and may raise. The modules in `preload` are imported once on each node, before
    its workers fork: they must start no threads. `meanwhile` is called while new workers start.
    """
    starters = {"local": _start_local, "allocation": _start_allocation, "running": _join_running}
    check_stop()
    with ExitStack() as stack:
        start = _Start(settings, folder.absolute(), must_see, check_stop, preload, meanwhile, stack)
        yield starters.get(settings.kind, _start_jobs)(start)


def _start_local(start: _Start) -> Cluster:
    resources = size_cluster(start.settings)
    node = NodeProcess.local(resources.memory, start.preload)
    start.stack.callback(node.stop)
    client, roster = _start_scheduler(start, "127.0.0.1", None)
    # Again, to end the workers before their scheduler.
    start.stack.callback(node.stop)
    address = client.scheduler.address
    orders = Orders(address, "", [resources.workers], host="127.0.0.1", parent=os.getpid())
    cluster = Cluster(client, node.check, start.check_stop)
    node.give_orders(orders, roster)
    start.meanwhile()
    cluster._wait_until(lambda: len(roster.present) >= resources.workers)
    cluster.require(start.must_see)
    return cluster


def _start_allocation(start: _Start) -> Cluster:
    counts, memory = size_allocation(start.settings)
    client, roster, credentials = _start_secure_scheduler(start)
    node = NodeProcess.in_allocation(
        start.settings, len(counts), memory, start.folder, start.preload
    )
    start.stack.callback(node.stop)
    orders = Orders(
        client.scheduler.address,
        "",
        counts,
        interface=start.settings.interface,
        credentials=str(credentials),
    )
    node.give_orders(orders, roster)
    log.info("Starting %d workers on %d nodes.", sum(counts), len(counts))
    return _admit_first(start, Cluster(client, node.check, start.check_stop), roster)


def _start_jobs(start: _Start) -> Cluster:
    settings, system = start.settings, SYSTEMS[start.settings.kind]
    system.require_commands()
    header = call_watching(lambda: scripts.build_header(settings), start.check_stop)
    client, roster, credentials = _start_secure_scheduler(start)
    orders = scripts.job_orders(settings, client.scheduler.address, credentials)

    def script_for(group: str) -> str:
        return scripts.build_script(settings, header, replace(orders, group=group), start.preload)

    fleet = Fleet(system, script_for, settings.job_count, start.folder, roster)
    start.stack.callback(fleet.stop)
    log.info("Submitting %d worker jobs. Their logs are in %s", settings.job_count, start.folder)
    fleet.start()
    return _admit_first(start, Cluster(client, fleet.check, start.check_stop), roster)


def _admit_first(start: _Start, cluster: Cluster, roster: Roster) -> Cluster:
    start.meanwhile()
    cluster._wait_until(lambda: bool(roster.present))
    cluster.require(start.must_see)
    return cluster


def _join_running(start: _Start) -> Cluster:
    start.stack.enter_context(quiet_dask())
    client = call_watching(lambda: running.connect(start.settings), start.check_stop)
    start.stack.callback(_close, client)
    cluster = Cluster(client, lambda: None, start.check_stop)
    start.stack.callback(cluster._withdraw_check)
    if not running.workers_of(client):
        log.info("Waiting for a worker to join %s", client.scheduler.address)
        call_watching(lambda: client.wait_for_workers(1), cluster._watch)
    cluster.require(start.must_see)
    return cluster


def _start_secure_scheduler(start: _Start) -> tuple[Client, Roster, Path]:
    from bigdiffuse.clusters.scheduler import reachable_host

    host = reachable_host(start.settings)
    try:
        start.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        credentials = start.stack.enter_context(tls.temporary_credentials(start.folder))
    except OSError as error:
        raise RunError(f"Cannot write the cluster's files to {start.folder}: {error}") from None
    return *_start_scheduler(start, host, tls.security(tls.self_signed(credentials))), credentials


def _start_scheduler(start: _Start, host: str, security: Any) -> tuple[Client, Roster]:
    from distributed import Client

    from bigdiffuse.clusters.scheduler import Roster, run_scheduler

    start.stack.enter_context(quiet_dask())
    roster = Roster()
    scheduler = run_scheduler(host, start.settings.dashboard, security, roster)
    client = Client(start.stack.enter_context(scheduler), security=security, set_as_default=False)
    start.stack.callback(_close, client)
    return client, roster


def _close(client: Client) -> None:
    with suppress(TimeoutError, OSError):
        client.close(timeout=_CLOSE_SECONDS)
