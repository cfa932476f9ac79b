"""A Dask scheduler on a thread of the driver."""

from __future__ import annotations

import ipaddress
import logging
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any

import dask
import psutil
from distributed import Scheduler, Security, SpecCluster

from bigdiffuse.clusters.settings import ClusterSettings
from bigdiffuse.errors import InputError, RunError

log = logging.getLogger("bigdiffuse")

LOOPBACK = "127.0.0.1"
_CLOSE_SECONDS = 3
_CONFIG = {
    # The watchdog follows the heartbeats. Dask would drop every worker after a suspension.
    "distributed.scheduler.worker-ttl": None,
    # A new worker takes over the tasks that a dead one left to the others.
    "distributed.scheduler.work-stealing": True,
    "distributed.scheduler.work-stealing-interval": "200ms",
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
}


@contextmanager
def run_scheduler(host: str, dashboard: str | None, security: Security | None) -> Iterator[str]:
    """Serve while the context lasts, and yield the address."""
    if dashboard and not find_spec("bokeh"):
        raise InputError("compute.dashboard needs a package that is missing: pip install bokeh")
    options = {
        "host": host,
        "port": 0,
        "protocol": "tls" if security else "tcp",
        "security": security,
        "dashboard": bool(dashboard),
        # Dask opens this port even without a dashboard.
        "dashboard_address": dashboard or f"{LOOPBACK}:0",
    }
    routes: dict[str, Any] = {} if dashboard else {"distributed.scheduler.http.routes": []}
    with dask.config.set(_CONFIG | routes), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")
        # A slow disk does no harm here: the scheduler keeps nothing in its folder.
        warnings.filterwarnings("ignore", "Creating scratch directories is taking")
        try:
            cluster = SpecCluster(
                scheduler={"cls": Scheduler, "options": options}, security=security
            )
        except RuntimeError as error:
            cause = error.__cause__ or error
            raise RunError(
                f"Cannot start a scheduler on {host}: {cause.__cause__ or cause}. "
                "Check compute.host, compute.interface and compute.dashboard."
            ) from error
    try:
        if dashboard:
            log.info("The dashboard is at %s", cluster.dashboard_link)
        yield cluster.scheduler_address
    finally:
        with suppress(TimeoutError, OSError):
            cluster.close(_CLOSE_SECONDS)


def reachable_host(settings: ClusterSettings) -> str:
    """Choose the address of this machine that workers on other nodes connect to."""
    if settings.host:
        return settings.host
    addresses = {
        name: entry.address
        for name, entries in psutil.net_if_addrs().items()
        for entry in reversed(entries)
        if entry.family == socket.AF_INET
    }
    if settings.interface:
        if settings.interface not in addresses:
            raise InputError(
                f"compute.interface is {settings.interface}, but this machine has only "
                f"{', '.join(addresses)}. If it is the nodes' interface, set compute.host too."
            )
        return addresses[settings.interface]
    outward = [a for a in addresses.values() if not ipaddress.ip_address(a).is_loopback]
    with suppress(OSError):
        if (named := socket.gethostbyname(socket.gethostname())) in outward:
            return named
    return outward[0] if outward else LOOPBACK
