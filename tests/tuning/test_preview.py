import numpy as np
import pytest

from bigdiffuse import diffuse, tune
from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.pictures.panels import Greys, before_and_after, slices
from bigdiffuse.pictures.previews import preview
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.request import ParameterRequest
from bigdiffuse.tuning import Chooser
from tests.tuning.support import (
    METHODS,
    Terabyte,
    choice_for,
    choose_parameters,
    image_of,
    noisy_balls,
    rms,
    tuner_for,
)


def preview_of(array, options=None, **request):
    return shown_by_rule(
        image_of(array), checked_parameters(array.ndim, **options or {}), **request
    )


def shown_by_rule(image, parameters, others=(), **request):
    return preview(image, Chooser(others or [image], ParameterRequest(parameters), 1), **request)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("shape", "region"),
    [((30, 64, 64), Box((4, 22, 24), (20, 38, 40))), ((200, 200), Box((0, 70, 90), (1, 120, 140)))],
)
def test_tiles_match_the_full_run(shape, region, method):
    _, noisy = noisy_balls(shape)
    options = {"method": method, "time": 4}
    shown = preview_of(noisy, options, region=region, methods=[method], times=[1])
    assert [tile.parameters.time for tile in shown.tiles] == [1, 4]
    part = region.slices[-noisy.ndim :]
    for tile in shown.tiles:
        full = diffuse(noisy, **vars(tile.parameters))[part]
        assert rms(tile.values.squeeze() - full) < 0.03 * rms(full - noisy[part])


def test_a_low_threshold_matches_beside_padding_and_is_flagged_elsewhere():
    _, noisy = noisy_balls((200, 200))
    request = {"region": Box((0, 20, 20), (1, 60, 60))}
    padded = np.pad(noisy, (0, 60))
    shown = preview_of(padded, thresholds=[3e-4], times=[6], **request)
    full = diffuse(padded, **vars(shown.tiles[1].parameters))[20:60, 20:60]
    assert rms(shown.tiles[1].values - full) < 0.03 * rms(full - noisy[20:60, 20:60])
    assert shown.notices == ()
    assert "approximate" in preview_of(noisy, thresholds=[3e-4], times=[6], **request).notices[0]


def test_the_recommended_tile_is_what_the_run_would_choose():
    _, noisy = noisy_balls((96, 96))
    shown = preview(image := image_of(noisy), tuner_for(image, dimension=2))
    settings = tune(noisy)
    assert shown.recommended == checked_parameters(2, **settings)
    assert shown.rounds == len(diffuse(noisy, **settings, return_report=True)[1].rounds)
    for key in "threshold", "time", "noise_scale", "feature_scale":
        assert len({getattr(tile.parameters, key) for tile in shown.tiles}) == 3
    assert shown.findings.deviation == pytest.approx(0.15, rel=0.1)
    assert preview_of(noisy, {"time": 8}).recommended == choice_for(noisy, time=8).parameters


def test_the_other_time_points_share_the_recommendation():
    series = [image_of(noisy_balls((96, 96), deviation)[1]) for deviation in (0.1, 0.3)]
    parameters = checked_parameters(2)
    shown = shown_by_rule(series[0], parameters, others=series)
    assert shown.recommended == choose_parameters(series, parameters, 1).parameters


def test_each_method_gets_its_own_threshold():
    _, noisy = noisy_balls((64, 64))
    shown = preview_of(noisy, methods=["cced", "EED"], times=[2])
    expected = [choice_for(noisy, method=each).parameters for each in ("cEED", "cCED", "EED")]
    assert [tile.parameters for tile in shown.tiles] == expected


def test_flags_spell_out_the_settings():
    options = {"threshold": 0.0123456789, "rescale_trace": False}
    shown = preview_of(noisy_balls((32, 32))[1], options)
    assert " ".join(shown.tiles[0].flags) == (
        "--method cEED --time 2 --threshold 0.0123456789 --no-rescale-trace "
        "--noise-scale 0.5 --feature-scale 2"
    )


def test_trace_rescaling_is_said_to_be_approximate():
    _, noisy = noisy_balls((128, 128))
    request = {"region": Box((0, 0, 0), (1, 32, 32))}
    assert "approximate" in preview_of(noisy, {"threshold": 0.05}, **request).notices[0]
    assert preview_of(noisy, methods=["cEED"], **request).notices == ()


def test_the_region_is_chosen_for_its_structure():
    image = np.random.default_rng(0).normal(0, 0.1, (512, 512))
    image[400:440, 40:80] += 1
    shape = Box((0, 400, 40), (1, 440, 80))
    assert preview_of(image).region & shape == shape


def test_a_terabyte_is_hardly_read():
    image = Terabyte(Box.of_shape(Terabyte.shape))
    shown = shown_by_rule(image, checked_parameters(3, time=0.5))
    assert shown.region.shape == (80, 80, 80)
    assert sum(box.size for box in image.reads) < 3e6


@pytest.mark.parametrize("value", [0, np.nan])
def test_an_empty_image_has_a_preview(value):
    shown = preview_of(np.full((5, 20, 20), value, np.float32), {"time": "auto"})
    assert (shown.recommended.time, shown.rounds) == (0, 0)
    assert "No noise" in shown.notices[0]


def test_a_function_has_one_row():
    shown = preview_of(noisy_balls((64, 64))[1], {"method": np.ones_like}, times=[1, 6])
    assert [tile.flags[0] for tile in shown.tiles] == ["--time 1", "--time 2", "--time 6"]


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"region": Box((0, 0, 0), (9000, 8, 8))}, "within the image"),
        ({"region": Box((5, 5, 5), (5, 9, 9))}, "must hold voxels"),
        ({"region": Box((0, 0, 0), (999, 999, 999))}, "smaller region"),
        ({"times": [-1]}, "time must be"),
        ({"thresholds": [0]}, "threshold must be"),
        ({"methods": ["ceeed"]}, "Did you mean"),
        ({"times": range(100)}, "Give fewer"),
    ],
)
def test_bad_requests_are_refused_before_reading(request_, message):
    image = Terabyte(Box.of_shape(Terabyte.shape))
    with pytest.raises(InputError, match=message):
        shown_by_rule(image, checked_parameters(3), **request_)
    assert image.reads == []


def test_slices_have_their_true_aspect():
    # The voxels make a cube of 10 x 4 = 40, so its three slices are squares.
    picture = slices(np.zeros((1, 10, 40, 40)), (4, 1, 1), Greys(0, 1), side=80)
    assert np.count_nonzero(np.asarray(picture)[..., 0] == 0) == 3 * 80 * 80


def test_before_and_after_share_their_greys():
    ramp = np.broadcast_to(np.linspace(0, 1, 32), (8, 32, 32))
    pixels = np.asarray(before_and_after(ramp, ramp - 0.5, (4, 1, 1)))[..., 0]
    before, after = pixels[len(pixels) // 4, 154], pixels[3 * len(pixels) // 4, 154]
    assert int(before) - int(after) == pytest.approx(128, abs=3)


def test_flags_list_axes_in_the_files_order():
    options = {"threshold": 0.05, "noise_scale": (0, 1, 2), "time": 0.1}
    shown = preview_of(noisy_balls((8, 16, 16))[1], options, times=[0.1], axes="cxzy")
    assert "--noise-scale 2,0,1" in shown.tiles[0].flags
