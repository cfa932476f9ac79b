import pytest

from tests.faults.campaign import run_campaign
from tests.faults.places import InS3, OnDisk

pytestmark = pytest.mark.slow


def test_a_short_campaign_on_a_disk(tmp_path):
    faults, endings = run_campaign(OnDisk(tmp_path), tmp_path, faults=25, seed=0)
    assert len(faults) > 3
    assert endings["finished"]


def test_a_short_campaign_in_s3(tmp_path, store):
    faults, endings = run_campaign(InS3(store), tmp_path, faults=10, seed=0)
    assert len(faults) > 2
    assert endings["finished"]
