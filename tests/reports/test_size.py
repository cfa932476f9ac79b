"""A report's reading and its size do not grow with the volume."""

import numpy as np
import pytest

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.jobs.reporting import write_report
from bigdiffuse.sizes import MIB
from bigdiffuse.storage import Location, tally
from bigdiffuse.tuning.read_budget import ReadBudget
from tests.marks import slow
from tests.reports.support import report, run
from tests.reports.terabyte import SHAPE, sparse_pair


@pytest.mark.usefixtures("without_charts")
@pytest.mark.parametrize("ending", [slow("npy"), "zarr"])
def test_a_terabyte_is_only_sampled(ending):
    output = sparse_pair(ending)
    tally.collect()
    page = report(output)
    assert np.prod(SHAPE) * 2 == 2**40
    assert 0 < tally.collect()["bytes_read"] < 2048 * MIB
    assert page.all("plane")[0].one("before").pixels.std() > 5
    assert "z = 4096, x 3840:4352 across" in page.text


@pytest.mark.parametrize("chunk", [(1, 8192, 8192), (256, 256, 256), (1, 1, 8192), (8192, 64, 64)])
def test_costly_chunks_get_fewer_and_thinner_boxes(chunk):
    def cost(box):
        return Grid(SHAPE, chunk).span(box).size * int(np.prod(chunk))

    budget = ReadBudget(cost, 8192 * MIB if chunk[:2] == (1, 8192) else 1024 * MIB)
    boxes = [box for places in budget.passes(SHAPE, (32, 32, 32)) for _, box in places]
    assert len(boxes) >= 4
    assert sum(map(cost, boxes)) < 1.3 * budget.most
    plane = budget.part(1 / 3).box_around((4096,) * 3, (512, 1, 512), SHAPE)
    assert cost(plane) <= budget.most / 3
    assert plane & Box((4096,) * 3, (4097,) * 3) == Box((4096,) * 3, (4097,) * 3)


@pytest.mark.usefixtures("without_charts")
def test_many_channels_share_the_pages_pixels():
    values = np.random.default_rng(0).integers(0, 255, (9, 400, 400), np.uint8)
    run(values, diffusion={"time": 0.1, "threshold": 1}, axes="cyx")
    page = write_report(Location.parse("out.npy"), None)
    assert page.size() < 4e6
    assert b"the first 8 of 9 channels" in page.read()
