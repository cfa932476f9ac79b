"""Starts a cluster of any kind, and leaves nothing of it running."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bigdiffuse.clusters import allocation, folders, running, scripts, tls
from bigdiffuse.clusters.cluster import Cluster
from bigdiffuse.clusters.fleet import Fleet
from bigdiffuse.clusters.node_config import NodeConfig
from bigdiffuse.clusters.processes import NodeProcess, Nodes
from bigdiffuse.clusters.provider import Provider
from bigdiffuse.clusters.queues import SYSTEMS
from bigdiffuse.clusters.settings import ClusterSettings, Resources
from bigdiffuse.clusters.sizing import size_allocation, size_cluster
from bigdiffuse.clusters.state import ClusterState
from bigdiffuse.clusters.support import call_watching, quiet_dask
from bigdiffuse.errors import RunError
from bigdiffuse.storage import Location
from bigdiffuse.system import machine

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("bigdiffuse")

_CLOSE_SECONDS = 3


@dataclass(frozen=True)
class _Start:
    settings: ClusterSettings
    # This driver's own.
    folder: Path
    must_see: Sequence[Location]
    check_stop: Callable[[], None]
    preload: Sequence[str]
    meanwhile: Callable[[], object]
    stack: ExitStack
    node: NodeProcess | None
    state: ClusterState = field(default_factory=ClusterState)


@contextmanager
def start_cluster(
    settings: ClusterSettings,
    *,
    folder: Path,
    must_see: Sequence[Location],
    check_stop: Callable[[], None],
    preload: Sequence[str] = (),
    meanwhile: Callable[[], object] = lambda: None,
    note_logs_kept: Callable[[], None] = lambda: None,
    node: NodeProcess | None = None,
) -> Iterator[Cluster]:
    """Yield a cluster that has a worker (a local one: all its workers).

    `folder` holds logs, credentials and job ids. Every node must see it, and drivers may share it.
    A local cluster makes it only after a fault. `check_stop` is called in every wait, and may
    raise. The modules in `preload` are imported once on each node, before its workers fork, or
    else in each worker: they must start no threads.
    `meanwhile` is called while new workers start, and `note_logs_kept` at the end, if the folder
    holds the logs of a fault. A local cluster takes over a `node` from `launch_early`.
    """
    starters = {"local": _start_local, "allocation": _start_allocation, "running": _join_running}
    check_stop()
    with ExitStack() as stack:
        own = folders.new_driver_folder(folder.absolute())
        start = _Start(settings, own, must_see, check_stop, preload, meanwhile, stack, node)
        try:
            yield starters.get(settings.kind, _start_jobs)(start)
        except RunError as error:
            start.state.note_error(str(error))
            raise
        finally:
            try:
                stack.close()
            finally:
                if start.state.logs_wanted and any(start.folder.glob("**/*.log")):
                    log.warning("The workers' logs are in %s", start.folder)
                    note_logs_kept()


def launch_early(resources: Resources, preload: Sequence[str]) -> NodeProcess:
    """Let a local cluster's imports begin before it is known to be needed."""
    node = NodeProcess.local(resources.workers, resources.memory, preload)
    node.launch()
    return node


def _start_local(start: _Start) -> Cluster:
    resources = size_cluster(start.settings)
    machine.allow_connections(resources.workers)
    node = start.node or NodeProcess.local(resources.workers, resources.memory, start.preload)
    nodes = Nodes([node], start.state, start.folder)
    start.stack.callback(nodes.stop)
    nodes.launch()
    client, address = _start_scheduler(start, "127.0.0.1", None)
    # Again, to end the workers before their scheduler.
    start.stack.callback(nodes.stop)
    nodes.configure(
        NodeConfig(address, "", 0, host="127.0.0.1", parent=os.getpid(), memory=resources.memory)
    )
    cluster = _admit_first(start, client, nodes, resources.workers)
    cluster.wait_for_workers(resources.workers)
    return cluster


def _start_allocation(start: _Start) -> Cluster:
    settings = start.settings
    counts, memory = size_allocation(settings)
    machine.allow_connections(sum(counts) + len(counts))
    steps = allocation.steps(settings, counts, memory, start.preload)
    client, address, credentials = _start_secure_scheduler(start)
    nodes = Nodes(steps, start.state, start.folder, job_id=os.environ.get("SLURM_JOB_ID"))
    start.stack.callback(nodes.stop)
    log.info("Starting %d workers on %d nodes.", sum(counts), len(steps))
    nodes.launch()
    nodes.configure(
        NodeConfig(address, "", 0, interface=settings.interface, credentials=str(credentials))
    )
    return _admit_first(start, client, nodes, sum(counts))


def _start_jobs(start: _Start) -> Cluster:
    settings, system = start.settings, SYSTEMS[start.settings.kind]
    workers = settings.job_count * settings.workers_per_job
    machine.allow_connections(workers)
    system.require_commands()
    header = call_watching(lambda: scripts.build_header(settings), start.check_stop)
    client, address, credentials = _start_secure_scheduler(start)
    config = scripts.job_config(settings, address, credentials)

    def script_for(header: str, group: str) -> str:
        return scripts.build_script(settings, header, replace(config, group=group), start.preload)

    fleet = Fleet(system, header, script_for, settings.job_count, start.folder, start.state)
    start.stack.callback(fleet.stop)
    log.info("Submitting %d worker jobs. Their logs are in %s", settings.job_count, start.folder)
    fleet.start()
    return _admit_first(start, client, fleet, workers)


def _join_running(start: _Start) -> Cluster:
    start.stack.enter_context(quiet_dask())
    client = call_watching(lambda: running.connect(start.settings), start.check_stop)
    start.stack.callback(_close, client)
    present = len(call_watching(lambda: running.workers_of(client), start.check_stop))
    if not present:
        log.info("Waiting for a worker to join %s", client.scheduler_info()["address"])
    expected = start.settings.workers or present or 1
    return _admit_first(start, client, running.ExternalWorkers(start.state, expected), expected)


def _admit_first(start: _Start, client: Client, provider: Provider, expected: int) -> Cluster:
    cluster = Cluster(client, start.state, provider, expected, start.check_stop)
    start.stack.callback(cluster.close)
    start.meanwhile()
    cluster.require(start.must_see)
    cluster.wait_for_workers(1)
    return cluster


def _start_secure_scheduler(start: _Start) -> tuple[Client, str, Path]:
    from bigdiffuse.clusters.scheduler import reachable_host

    host = reachable_host(start.settings)
    try:
        start.stack.enter_context(folders.leased(start.folder))
        for ended in folders.ended_drivers(start.folder.parent):
            tls.remove_credentials(ended)
        credentials = start.stack.enter_context(tls.temporary_credentials(start.folder))
    except OSError as error:
        raise RunError(f"Cannot write the cluster's files to {start.folder}: {error}") from None
    return *_start_scheduler(start, host, tls.security(tls.self_signed(credentials))), credentials


def _start_scheduler(start: _Start, host: str, security: Any) -> tuple[Client, str]:
    from distributed import Client

    from bigdiffuse.clusters.scheduler import run_scheduler

    start.stack.enter_context(quiet_dask())
    address = start.stack.enter_context(run_scheduler(host, start.settings.dashboard, security))
    client = Client(address, security=security, set_as_default=False)
    start.stack.callback(_close, client)
    return client, address


def _close(client: Client) -> None:
    with suppress(TimeoutError, OSError):
        client.close(timeout=_CLOSE_SECONDS)
