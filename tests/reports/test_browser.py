"""The pages in a real browser."""

import io
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from bigdiffuse.cli.main import main
from tests.jobs.support import noisy
from tests.reports.browser import chromium, visiting
from tests.reports.support import FAST, run

pytestmark = pytest.mark.slow

SCRIPT = "<script>alert(1)</script>.tif"
NAMES = [SCRIPT, "\"'><img src=x onerror=alert(2)>.tif", "javascript:alert(3)#{{7+7}}&amp;.tif"]
CHANNELS = ["</h2><script>alert(4)</script>", "<img src=x onerror=alert(5)>"]
UNIT = "</style><svg onload=alert(6)>$\\x{"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@contextmanager
def quiet_page(browser, file, width=1200):
    with visiting(browser, file, width) as visit:
        yield (page := visit.page)
        assert page.locator("script").count() == 1
        assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert len(visit.requests) == 1
        assert visit.requests[0].startswith("file:")
        assert visit.dialogs == visit.errors == []


@pytest.fixture
def plain_page():
    run(noisy((12, 40, 60)), diffusion=FAST | {"threshold": 1}, spacing=[2, 0.5, 0.5], unit="um")
    assert main(["report", "out.npy"]) == 0
    return "out.npy.report.html"


def roughness(page, box):
    """Of the left and of the right quarter of a picture, as it is on the screen."""
    pixels = np.asarray(Image.open(io.BytesIO(page.screenshot(clip=box))).convert("L"), float)
    quarters = np.array_split(np.abs(np.diff(pixels[8:-8, 16:-16], axis=0)), 4, axis=1)
    return np.array([quarters[0].mean(), quarters[-1].mean()])


def test_the_wipe_follows_the_mouse_and_the_keys(browser, plain_page):
    with quiet_page(browser, plain_page) as page:
        box = page.locator(".before img").first.bounding_box()
        slider, y = page.locator(".wipe input").first, box["y"] + box["height"] / 4
        middle = roughness(page, box)
        page.mouse.move(box["x"] + box["width"] / 2, y)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 0.8, y, steps=3)
        assert slider.input_value() == "80"
        page.mouse.move(box["x"] + box["width"], y)
        page.mouse.up()
        before = roughness(page, box)
        page.keyboard.press("Home")
        after = roughness(page, box)
        page.keyboard.press("ArrowRight")
        assert slider.input_value() == "1"
    assert (after < 0.7 * before).all()
    np.testing.assert_allclose(middle, [before[0], after[1]], rtol=0.02)


@pytest.mark.parametrize(("medium", "width"), [("screen", 1200), ("screen", 400), ("print", 720)])
def test_planes_and_bars_have_one_true_scale(browser, plain_page, medium, width):
    with quiet_page(browser, plain_page, width) as page:
        page.emulate_media(media=medium)
        scale = page.locator(".before img").first.bounding_box()["width"] / 30
        sizes = (30, 20), (30, 24), (20, 24)
        for plane, size in zip(page.locator(".plane").all(), sizes, strict=True):
            boxes = [each.bounding_box() for each in plane.locator("img").all()]
            for box in boxes:
                assert (box["width"] / scale, box["height"] / scale) == pytest.approx(size, 0.01)
            assert (boxes[0] == boxes[1]) == (medium == "screen")
            bar = plane.locator(".bar").first
            length = float(bar.inner_text().removesuffix(" µm"))
            assert bar.bounding_box()["width"] / scale == pytest.approx(length, rel=0.02)


def test_the_policy_stops_a_script_that_got_in(browser, plain_page):
    html = Path(plain_page).read_text("utf-8")
    Path("changed.html").write_text(html.replace("<main>", "<main>" + SCRIPT), "utf-8")
    with visiting(browser, "changed.html") as visit:
        assert visit.dialogs == []
        assert "Content Security Policy" in visit.errors[0]


@pytest.mark.parametrize("name", NAMES)
def test_a_hostile_file_name_stays_text(browser, name):
    source, output = Path("scans", name), Path("smooth", name)
    source.parent.mkdir(parents=True)
    tifffile.imwrite(source, noisy((8, 24, 24)))
    run(None, str(output), path=str(source))
    Path(f"{output}2.tif.bigdiffuse.json").write_text("{}")
    assert main(["report", "smooth"]) == 0
    with quiet_page(browser, f"{output}.report.html") as page:
        assert page.locator("h1").inner_text() == output.name
        for part in ".facts", "#warnings":
            assert name in page.locator(part).inner_text()
    with quiet_page(browser, "smooth/index.report.html") as page:
        assert page.locator(".name").all_inner_texts() == [f"{name}2.tif", name]
        assert name in page.locator("li").first.inner_text()
    with visiting(browser, "smooth/index.report.html") as visit:
        visit.page.locator("a.name").click()
        visit.page.wait_for_selector(".wipe")
        assert visit.page.locator("h1").inner_text() == output.name
        assert visit.dialogs == visit.errors == []


def test_hostile_channel_names_and_units_stay_text(browser):
    group = zarr.create_group("in.ome.zarr", zarr_format=2)
    group.create_array("0", data=np.stack([noisy((32, 32)), np.zeros((32, 32), np.float32)]))
    space = [{"name": axis, "type": "space", "unit": UNIT} for axis in "yx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 2]}]}
    axes = [{"name": "c", "type": "channel"}, *space]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    group.attrs["omero"] = {"channels": [{"label": label} for label in CHANNELS]}
    run(None, "out.npy", path="in.ome.zarr")
    assert main(["report", "."]) == 0
    with quiet_page(browser, "out.npy.report.html") as page:
        titles = [f"Channel {number}: {label}" for number, label in enumerate(CHANNELS)]
        assert page.locator("section h2").all_inner_texts() == titles
        assert page.locator(".bar").first.inner_text() == f"20 {UNIT}"
    with quiet_page(browser, "index.report.html") as page:
        for label in CHANNELS:
            assert label in page.locator(".entry").inner_text()
