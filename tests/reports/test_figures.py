"""The numbers and curves, against what is known of simulated images."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import bigdiffuse
from benchmarks.instruments import case
from bigdiffuse.boxes import Box
from bigdiffuse.config import load
from bigdiffuse.jobs.reporting.finished import open_finished
from bigdiffuse.jobs.reporting.sections import section_of
from bigdiffuse.jobs.reporting.views import views_of
from bigdiffuse.storage import Location
from bigdiffuse.tuning.bands import CENTRES, measure_bands
from bigdiffuse.tuning.shells import shell_correlation
from tests.jobs.support import noisy
from tests.reports.support import FAST, assert_shows, concerns, report, run

RANDOM = np.random.default_rng


def measured(output="out.npy", job=None):
    (view,) = views_of(open_finished(Location.parse(output), job))
    return section_of(view, 1, True)


def two_halves(shape, deviation=0.3):
    clean = ndimage.gaussian_filter(RANDOM(0).normal(size=shape), 3) > 0
    halves = [np.float32(clean + RANDOM(n).normal(0, deviation, shape)) for n in (1, 2)]
    np.save("odd.npy", halves[1])
    return halves


def test_the_noise_before_and_after_where_there_is_nothing_else():
    values = np.float32(RANDOM(0).normal(500, 20, (32, 64, 64)))
    run(values, diffusion=FAST | {"threshold": 1000})
    page, after = report("out.npy"), np.load("out.npy")
    assert page.one("noise-before").number == pytest.approx(20, rel=0.05)
    assert page.one("noise-after").number == pytest.approx(after.std(), rel=0.1)
    assert page.one("removed-level").number == pytest.approx((values - after).std(), rel=0.01)
    assert "cannot be measured on a filtered volume" in page.one("spectrum").text
    assert len(page.one("charts").all("img")) == 3
    assert "More was removed" not in page.text
    assert not concerns(page)


@pytest.mark.parametrize("gap", ["padding", "mask", "nan"])
def test_the_noise_after_where_most_voxels_take_no_part(gap):
    inside = np.square(np.indices((24, 32, 32)) - 12).sum(axis=0) < 49
    noise = RANDOM(0).normal(500, 20, inside.shape)
    np.save("mask.npy", inside)
    run(
        np.float32(np.where(inside, noise, np.nan if gap == "nan" else 0)),
        diffusion=FAST | {"threshold": 1000} | ({"padding": 0} if gap == "padding" else {}),
        **({"mask": "mask.npy"} if gap == "mask" else {}),
    )
    left = np.load("out.npy")[inside].std()
    assert measured().figures.noise_after == pytest.approx(left, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ct-ramp", "ct-hann", "et-0.5", "fluo-bright", "fluo-dim"])
def test_the_noise_of_simulated_instruments(name):
    """The noise that is left is what differs between the results of two noisy copies."""
    scan = case(name)
    other = scan.clean + (scan.halves[0] - scan.halves[1]) / 2
    settings = bigdiffuse.tune(scan.noisy, spacing=scan.spacing)
    left = bigdiffuse.diffuse(scan.noisy, **settings) - bigdiffuse.diffuse(other, **settings)
    settings.pop("spacing", None)
    run(scan.noisy, diffusion=settings, spacing=list(scan.spacing))
    figures = measured().figures
    before = figures.noise_before / (scan.noisy - scan.clean)[scan.inside].std()
    after = figures.noise_after / (left[scan.inside].std() / 2**0.5)
    print(f"{name}: {before:.2f} of the true noise before, and {after:.2f} after")
    assert 0.8 < before < 1.25
    assert 0.5 < after < 2


def test_white_noise_is_flat_and_a_wave_lies_in_its_band():
    noise, everywhere = RANDOM(0).normal(0, 3, (1, 1, 400, 400)), [np.ones((1, 400, 400), bool)]
    bands = measure_bands([noise], everywhere, (1, 1, 1))
    np.testing.assert_allclose(bands.amplitude, 3, rtol=0.06)
    assert bands.deviation == pytest.approx(noise.std(), rel=1e-4)
    # A period of 4 voxels along y, whose side is 2.
    wave = np.cos(np.pi / 2 * (np.indices(noise.shape)[2] + 0.5))
    assert CENTRES[measure_bands([wave], everywhere, (1, 2, 1)).variance.argmax()] == 1 / 8


def test_shells_correlate_by_the_share_of_the_signal():
    signal, *noises = RANDOM(0).normal(size=(3, 1, 48, 48, 48))
    shells = shell_correlation([(signal + 2 * noises[0], signal + 2 * noises[1])], (1, 1, 1), 48)
    assert shells.frequencies[-1] == 0.5
    assert shells.correlation[8:].mean() == pytest.approx(1 / 5, abs=0.02)


def test_a_mask_and_an_offset_make_no_correlation():
    halves = 100 + RANDOM(0).normal(size=(2, 1, 48, 48, 48))
    halves[..., :20] = np.nan
    shells = shell_correlation([tuple(halves)], (1, 1, 1), 48)
    assert np.abs(shells.correlation[8:]).max() < 0.15


def test_each_half_is_filtered_on_its_own():
    halves = two_halves((24, 32, 40))
    settings = FAST | {"noise_scale": [0.5, 1, 1.5], "time": 1}
    run(halves[0], diffusion=settings, other_half="odd.npy")
    section = measured()
    results = [bigdiffuse.diffuse(half, **settings) for half in halves]
    for found, pair in (section.correlation.before, halves), (section.correlation.after, results):
        expected = shell_correlation([(pair[0][None], pair[1][None])], (1, 1, 1), 40)
        np.testing.assert_allclose(found.correlation, expected.correlation, atol=1e-4)
    assert section.figures.noise_before == pytest.approx(0.3 / 2**0.5, rel=0.02)
    assert_shows(page := report("out.npy"), np.mean(halves, axis=0), np.load("out.npy"))
    assert "cannot show resolution" in page.one("correlation").text


@pytest.mark.usefixtures("without_charts")
def test_a_relative_threshold_follows_the_whole_image(monkeypatch):
    """With nearly equal halves, a filtered box must be that of the output."""
    values = noisy((300, 700))
    values[:20, :20] += 10
    np.save("odd.npy", values + np.float32(RANDOM(1).normal(0, 1e-4, values.shape)))
    settings = {"time": 2, "threshold": 0.002, "time_step": "fixed"}
    run(values, diffusion=settings, other_half="odd.npy")
    seen = []
    spy = lambda pairs, *rest: seen.append(pairs) or shell_correlation(pairs, *rest)  # noqa: E731
    monkeypatch.setattr("bigdiffuse.jobs.reporting.halves.shell_correlation", spy)
    box = measured().correlation.boxes[0]
    assert not (box & Box((0, 0, 0), (1, 60, 60))).size
    assert (
        np.corrcoef(seen[1][0][0].ravel(), np.load("out.npy")[box.slices[1:]].ravel())[0, 1]
        > 0.99999
    )


@pytest.mark.usefixtures("without_charts")
def test_a_record_alone_never_runs_a_method_file():
    Path("own.py").write_text(
        "import pathlib\n"
        "def even(eigenvalues):\n"
        "    pathlib.Path('ran').touch()\n"
        "    return eigenvalues * 0 + 1\n"
    )
    method = {"method": "own.py:even", "time": 0.5}
    settings = run(two_halves((12, 16, 16))[0], diffusion=method, other_half="odd.npy")
    Path("ran").unlink()
    assert "There is no curve after filtering" in report("out.npy").text
    assert not Path("ran").exists()
    assert measured(job=load(settings).jobs[0]).correlation.after


@pytest.mark.usefixtures("without_charts")
def test_lost_detail_and_clipping_are_pointed_out():
    values = 100 * noisy((16, 32, 32))
    run(values, diffusion=FAST | {"threshold": 1e9, "time": 12})
    assert "times the estimated noise" in concerns(page := report("out.npy"))
    assert "More was removed than the estimated noise" in page.text
    run(values - 50, {"path": "clipped.npy", "dtype": "uint8"})
    assert "clipped values" in concerns(report("clipped.npy"))


@pytest.mark.parametrize(
    ("values", "concern"),
    [
        (np.full((8, 16, 16), 7, np.uint8), "has one value"),
        (np.full((16, 16), 0.25), "has one value"),
        (np.full((8, 16, 16), np.nan, np.float32), "masked or has no data"),
        (noisy((16, 20)) > 0.5, ""),
        (noisy((1, 40)), ""),
        (noisy((2, 3, 2)), ""),
        (noisy((20, 20)).astype(float) * 1e200, ""),
        (noisy((20, 20)).astype(float) + 1e9, ""),
    ],
    ids=["constant", "fraction", "nan", "bool", "row", "tiny", "huge", "offset"],
)
def test_odd_images(values, concern):
    run(values, diffusion={"time": 0.5, "threshold": 0.05})
    page = report("out.npy")
    assert concern in concerns(page)
    assert not {"nan", "inf"} & set(page.text.replace(".", " ").split())
