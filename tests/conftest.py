import locale
import os
import signal
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference results and samples that lies beside the checkout."""
    if not SHARED.is_dir():
        reason = f"{SHARED} is absent: it holds the reference results and the samples"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return SHARED


def pytest_configure():
    # A shell starts background jobs with Ctrl-C ignored, which child processes would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def kept_locale():
    """SimpleITK's VTK reader resets the locale, and with it the encoding of later tests' files."""
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


@pytest.fixture
def store():
    from tests.object_store import object_store

    with object_store() as running:
        yield running
