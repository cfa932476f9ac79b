import pytest

from tests.faults.injector import Injector
from tests.jobs.conftest import in_empty_folder, scheduler  # noqa: F401


@pytest.fixture
def faults(tmp_path_factory):
    return Injector(tmp_path_factory.mktemp("faults"))
