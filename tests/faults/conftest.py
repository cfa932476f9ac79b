import pytest

from tests.faults.injector import Injector
from tests.jobs.conftest import in_empty_folder  # noqa: F401


@pytest.fixture
def faults(tmp_path_factory):
    return Injector(tmp_path_factory.mktemp("faults"))
