import gc
import locale
import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
MEMORY_FOLDER = "/dev/shm"
# As in the command: by default, looking for garbage takes a tenth of the time.
GC_THRESHOLD = 50_000
# By default a cluster takes over a tenth of a core to watch itself, even while it is idle.
UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "1s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


@pytest.fixture(scope="session")
def shared():
    """The folder of reference results and samples that lies beside the checkout."""
    if not SHARED.is_dir():
        reason = f"{SHARED} is absent: it holds the reference results and the samples"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return SHARED


@pytest.fixture(scope="session")
def scheduler():
    """The address of two real worker processes, shared so that each test need not start any."""
    import dask
    from distributed import LocalCluster

    with dask.config.set(UNWATCHED):
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="2GiB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            preload=[f"import gc; gc.set_threshold({GC_THRESHOLD})"],
        )
    with cluster:
        yield cluster.scheduler_address


def pytest_collection_finish():
    # The modules and the collected tests stay, so no collection of garbage need visit them.
    gc.freeze()


def has_room_in_memory():
    if not os.access(MEMORY_FOLDER, os.W_OK):
        return False
    status = os.statvfs(MEMORY_FOLDER)
    return status.f_bavail * status.f_frsize > 2**32 and not status.f_flag & os.ST_NOEXEC


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    # The quick tests sync many thousands of small files. The slow ones do that on a real disk.
    if config.option.markexpr == "not slow" and not config.option.basetemp and has_room_in_memory():
        config.option.basetemp = folder = tempfile.mkdtemp(prefix="pytest-", dir=MEMORY_FOLDER)
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    gc.set_threshold(GC_THRESHOLD)
    # A shell starts background jobs with Ctrl-C ignored, which child processes would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def kept_locale():
    """SimpleITK's VTK reader resets the locale, and with it the encoding of later tests' files."""
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


@pytest.fixture(scope="session")
def s3_server():
    """One for all tests: connecting to a new address makes botocore parse its models again."""
    from tests.object_store import object_store

    with object_store() as running:
        yield running


@pytest.fixture
def store(s3_server):
    """An object store with an empty bucket."""
    options = dict(s3_server.options)
    s3_server.use_new_bucket()
    yield s3_server
    s3_server.options, s3_server.meddle = options, None
