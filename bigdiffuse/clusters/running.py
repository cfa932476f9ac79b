"""A scheduler that somebody else started."""

from __future__ import annotations

import json
import warnings
from typing import TYPE_CHECKING, Any

from bigdiffuse.clusters import timeouts
from bigdiffuse.clusters.provider import Provider
from bigdiffuse.clusters.settings import DEFAULT_MEMORY, ClusterSettings, Resources
from bigdiffuse.clusters.state import ClusterState
from bigdiffuse.clusters.support import quiet_dask
from bigdiffuse.clusters.tls import security
from bigdiffuse.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10


class ExternalWorkers(Provider):
    """Somebody else's workers. They are left running, and at worst get no more tasks."""

    owns_workers = False

    def __init__(self, state: ClusterState, expected: int) -> None:
        self._state, self._expected = state, expected
        self._had_worker_at = 0.0

    def check(self) -> None:
        workers, now = self._state.present(), self._state.clock.now()
        if any(not (worker.refusal or worker.paused) for worker in workers):
            self._had_worker_at = now
            return
        waited_enough = now - self._had_worker_at > timeouts.NEWCOMER_SECONDS
        all_refused = workers and all(worker.refusal for worker in workers)
        if all_refused and (waited_enough or len(workers) >= self._expected):
            raise RunError(f"No worker of the scheduler can serve. {workers[0].refusal}")
        if waited_enough and self._state.groups_admitted:
            message = "The scheduler has no worker that takes tasks. The run waits for one."
            self._state.warn(message, topic="no workers")


def connect(settings: ClusterSettings) -> Client:
    from distributed import Client
    from distributed.versions import VersionMismatchWarning

    address = settings.address or _address_in_file(settings)
    if settings.tls and not address.startswith(("tls://", "wss://")):
        if "://" in address:
            raise InputError(f"compute.tls is set, but {address} is not a tls:// address.")
        address = f"tls://{address}"
    try:
        with warnings.catch_warnings():
            # Most differences are harmless. Workers that cannot serve are named later.
            warnings.simplefilter("ignore", VersionMismatchWarning)
            return Client(
                address,
                security=security(settings.tls) if settings.tls else None,
                timeout=_CONNECT_SECONDS,
                set_as_default=False,
            )
    except (OSError, TypeError, ValueError, RuntimeError, ImportError) as error:
        raise InputError(
            f"Cannot connect to the scheduler at {address}: {error}. "
            "Check that it runs, and check compute.cluster and compute.tls."
        ) from None


def _address_in_file(settings: ClusterSettings) -> str:
    assert settings.scheduler_file
    try:
        return str(json.loads(settings.scheduler_file.read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"compute.scheduler_file {settings.scheduler_file} gives no address ({error}). "
            "Start the scheduler first, with --scheduler-file."
        ) from None


def workers_of(client: Client) -> list[dict[str, Any]]:
    return list(client.scheduler_info(n_workers=-1)["workers"].values())


def size(settings: ClusterSettings) -> Resources:
    with quiet_dask():
        client = connect(settings)
        try:
            workers = workers_of(client)
        finally:
            client.close()
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    if settings.memory and limits and settings.memory > min(limits):
        raise InputError(
            f"compute.memory is {settings.memory / 2**30:.2f} GiB, but a worker of this "
            f"scheduler has {min(limits) / 2**30:.2f} GiB. Lower it, or leave it out."
        )
    return Resources(
        workers=settings.workers or len(workers) or 1,
        memory=settings.memory or min(limits, default=DEFAULT_MEMORY),
        slots=max((worker["nthreads"] for worker in workers), default=1),
        local=False,
    )
