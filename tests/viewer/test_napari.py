"""The plugin in the real napari."""

import re
import threading
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import bigdiffuse
from benchmarks import volumes
from benchmarks.viewer import huge_store, look_at, pause, wait_until
from bigdiffuse.boxes import Box
from bigdiffuse.engine.region import RegionFilter
from bigdiffuse.viewer import previewing
from bigdiffuse.viewer.in_view import in_view
from tests.plates.support import fields_of, plate
from tests.viewer.support import assert_alike, blobs, stored, written

pytestmark = [
    pytest.mark.slow,
    # Those of napari and its libraries.
    pytest.mark.filterwarnings("ignore::DeprecationWarning:(?!bigdiffuse)"),
]


def settle(widget):
    pause(0.05)
    wait_until(lambda: widget.is_settled)
    assert not widget.preview.message.is_error, widget.preview.message.text()


def rest(widget):
    wait_until(lambda: not widget.whole.tasks.is_busy)
    return widget.whole.message.text()


def type_in(widget, **numbers):
    for name, value in numbers.items():
        widget.filter.numbers[name].field.setText(str(value))
        widget.filter.numbers[name].field.editingFinished.emit()
    settle(widget)


def shown(widget):
    """The result, and its box in the source, as napari itself places the two layers."""
    settle(widget)
    result, source = widget.overlay.result, widget.source.layer
    assert result is not None, widget.preview.message.text()
    shape = result.data.shape[: result.ndim]
    ends = [source.world_to_data(result.data_to_world(at)) for at in ([0] * len(shape), shape)]
    np.testing.assert_allclose(ends, np.round(ends), atol=1e-6)
    box = Box(*map(tuple, np.round(ends).astype(int).tolist()))
    assert box.shape == shape
    assert not result._slice.empty
    return result.data.copy(), box


def run_saved_job(widget, axes):
    widget.whole.output.setText("out.zarr")
    widget.whole.save_job("job.yaml")
    assert rest(widget).startswith("Saved")
    bigdiffuse.run("job.yaml", overwrite=True)
    return stored("out.zarr", axes)


def test_strength_and_tuning_on_the_view_choose_other_settings(viewer, widget):
    noise = np.random.default_rng(0).normal(size=(200, 400)) * np.repeat([4, 40], 200)
    viewer.add_image(np.float32(100 * (np.indices(noise.shape)[0] // 25 % 2) + noise))
    look_at(viewer, 128, (100, 90))
    usual, _ = shown(widget)
    assert "deviation 2" in widget.filter.notes.text()
    widget.filter.strength.field.setText("4")
    widget.filter.strength.field.editingFinished.emit()
    assert np.ptp(shown(widget)[0]) < np.ptp(usual)
    widget.filter.on_view.setChecked(True)
    shown(widget)
    assert re.search(r"deviation (3\.9|4)", widget.filter.notes.text())
    look_at(viewer, 128, (100, 300))
    result, box = shown(widget)
    assert re.search(r"deviation (3\.9|4)", widget.filter.notes.text())
    assert_alike(result, run_saved_job(widget, "yx"), box)


def test_an_nd2_file_goes_through_the_preview_and_a_run(viewer, widget, shared):
    path = shared / "samples/instruments/cluster.nd2"
    green, red = viewer.open(path, plugin=None)
    assert (green.name, red.data.shape) == ("cluster: 5-FAM/pH 9.0", (3, 10, 31, 38))
    np.testing.assert_allclose(red.scale, (1, 0.5, 0.167809, 0.167809), rtol=1e-6)
    np.testing.assert_allclose(red.colormap.colors[-1], (1, 0, 0, 1), atol=0.01)
    assert str(red.units[-1]) == "micrometer"
    seen = []
    for channel, time in enumerate((1.5, 3)):
        widget.source.choice.setCurrentIndex(channel)
        viewer.dims.set_current_step(0, 2 * channel)
        settle(widget)
        type_in(widget, time=time, noise_scale=0.5 + channel, threshold=50 + channel)
        seen.append(shown(widget))
        assert widget.overlay.removed.data.any()
        assert "covers the others" in widget.preview.message.text()
    assert widget.whole.output.text().endswith("cluster-smooth.ome.zarr")
    widget.whole.output.setText("smooth.ome.zarr")
    widget.whole.run.click()
    assert rest(widget).startswith("smooth.ome.zarr is finished")
    widget.whole.offer.click()
    rest(widget)
    for layer, (values, box) in zip(viewer.layers[-2:], seen, strict=True):
        assert layer.name.startswith("smooth: ")
        np.testing.assert_array_equal(layer.scale, red.scale)
        assert_alike(values, np.asarray(layer.data), box)


def test_using_the_preview_uncovers_it(viewer, widget):
    def canvas(name):
        widget.preview.buttons[name].click()
        settle(widget)
        return viewer.screenshot(flash=False)

    values = blobs((70, 80))
    viewer.open(written("in.ome.zarr", values, "yx", (1, 1), (0, 0)), plugin="bigdiffuse")
    before = {name: canvas(name) for name in ("Original", "Removed", "Result")}
    widget.whole.run.click()
    rest(widget)
    widget.whole.offer.click()
    rest(widget)
    output = viewer.layers[-1]
    assert output.visible
    for name, picture in before.items():
        np.testing.assert_array_equal(canvas(name), picture)
    output.visible = True
    stranger, points = viewer.add_image(-values), viewer.add_points()
    type_in(widget, time=3)
    assert not output.visible
    assert viewer.layers[-4:] == [stranger, widget.overlay.removed, widget.overlay.result, points]
    assert viewer.layers.selection == {points}


def test_the_view_runs_as_a_region_and_its_output_lies_in_place(viewer, widget):
    path = written("in.zarr", blobs((12, 160, 160)), "zyx")
    (source,) = viewer.open(path, plugin="bigdiffuse")
    look_at(viewer, 40, (70, 90))
    settle(widget)
    result, box = shown(widget)
    widget.whole.only_view.setChecked(True)
    widget.whole.output.setText("out.zarr")
    widget.whole.run.click()
    assert "is finished" in rest(widget)
    part = stored("out.zarr", "zyx")
    assert part.shape == (12, *box.shape[1:]) != (12, 160, 160)
    assert_alike(result, part, box.moved((0, -box.start[1], -box.start[2])))
    widget.whole.offer.click()
    rest(widget)
    corner = source.data_to_world((0, *box.start[1:]))
    np.testing.assert_allclose(viewer.layers[-1].data_to_world((0, 0, 0)), corner)


def test_the_saved_job_gives_what_was_shown(viewer, widget, notices):
    """With padding, a pyramid, a scale of the user's, and another plane than y and x."""
    values = blobs((90, 60, 120), np.uint16)
    values[:, :, :30] = 0
    path = written("in.ome.zarr", values, "zyx", (1, 1, 1), (5, -7, 100), levels=2)
    (layer,) = viewer.open(path, plugin="bigdiffuse")
    assert layer.multiscale
    assert not notices()
    layer.scale = 2, 1, 1
    viewer.dims.order = 1, 2, 0
    look_at(viewer, 40, (135, 95))
    settle(widget)
    tuned = bigdiffuse.tune(values, spacing=(2, 1, 1))
    assert tuned["padding"] == 0
    assert float(widget.filter.numbers["threshold"].field.text()) == tuned["threshold"]
    widget.filter.dtype.setCurrentText("float32")
    widget.filter.numbers["time"].slider.setValue(110)
    result, box = shown(widget)
    assert (box.start[2], box.stop[2], box.shape[1]) == (15, 55, 1)
    assert box.shape[0] in (20, 21)
    np.testing.assert_array_equal(widget.overlay.removed.data, values[box.slices] - result)
    assert_alike(result, run_saved_job(widget, "zyx"), box)
    assert "padding: 0" in Path("job.yaml").read_text()
    widget.filter.padding.click()
    assert shown(widget)[0][:, :, 14].min() > result[:, :, 14].max()
    widget.filter.reset.click()
    assert_alike(shown(widget)[0], bigdiffuse.diffuse(values, **tuned), box)


LAYERS = {
    "turned": lambda: (blobs((90, 110)), "yx", {"rotate": 30, "scale": (2, -1)}),
    "rgb": lambda: (blobs((70, 80, 3), np.uint8), "yxc", {"translate": (9, 4)}),
    "dask-series": lambda: (
        da.from_array(blobs((3, 70, 80), np.float64), 32),
        "tyx",
        {"axis_labels": ("time", "y", "x"), "affine": np.diag([1, 1, 3, 1])},
    ),
    "channels": lambda: (blobs((2, 2, 1, 60, 70)), "tczyx", {}),
}


@pytest.mark.parametrize("kind", LAYERS)
def test_a_layer_without_a_file_is_copied_for_its_job(viewer, widget, kind):
    values, axes, keys = LAYERS[kind]()
    viewer.add_image(values, **keys)
    viewer.dims.set_current_step(0, 1)
    viewer.scene.camera.zoom *= 3
    result, box = shown(widget)
    assert widget.source.axes.text() == axes.removesuffix("c")
    assert "copies" in widget.whole.note.text()
    assert widget.overlay.removed.data.std() > 3
    if kind == "rgb":
        rounded = viewer.screenshot(flash=False)
        widget.filter.dtype.setCurrentText("float32")
        result, box = shown(widget)
        assert np.abs(viewer.screenshot(flash=False) - rounded.astype(int)).max() <= 1
    assert_alike(result, run_saved_job(widget, axes), box)
    assert result.size < values.size


def test_axes_beyond_five_and_typed_axes(viewer, widget):
    values = blobs((2, 1, 1, 2, 50, 60))
    viewer.add_image(values)
    viewer.dims.current_step = 1, 0, 0, 1, 0, 0
    for axes in "tzcyy", "tzcyx":
        widget.source.axes.setText(axes)
        widget.source.axes.textEdited.emit(axes)
        settle(widget)
        assert ("different letters" in widget.preview.message.text()) == (axes == "tzcyy")
    result, box = shown(widget)
    assert box.start == (1, 0, 0, 1, 0, 0)
    own = values[1, 0, :, 1]
    assert_alike(result[0, 0, 0], bigdiffuse.diffuse(own, **bigdiffuse.tune(own)), Box((), ()))


def test_the_picture_lies_exactly_over_its_source(viewer, widget):
    """With time 0 the canvas must not change, although the world counts in other units."""
    viewer.add_image(np.zeros((2, 2)), units="nm", visible=False)
    keys = {"units": "um", "scale": (0.2, 0.3), "translate": (3, -4), "colormap": "magma"}
    viewer.add_image(blobs((90, 110)), **keys)
    widget.source.choice.setCurrentIndex(1)
    widget.preview.buttons["Original"].click()
    pause(0.2)
    look_at(viewer, 8000, (12_000, 9000))
    settle(widget)
    type_in(widget, time=0)
    before = viewer.screenshot(flash=False)
    widget.preview.buttons["Result"].click()
    widget.source.layer.visible = False
    assert shown(widget)[1].size < 45 * 32
    assert (viewer.screenshot(flash=False) != before).any(axis=-1).mean() < 0.01
    type_in(widget, time=3)
    assert (viewer.screenshot(flash=False) != before).any(axis=-1).mean() > 0.5


def test_a_huge_store_is_filtered_in_the_background(viewer, widget, notices, monkeypatch):
    tile = volumes.as_uint16(volumes.two_phases(128))
    (layer,) = viewer.open(huge_store(Path("huge.zarr"), tile), plugin="bigdiffuse")
    assert any("every n-th voxel" in notice for notice in notices())
    region, (notice,) = in_view(viewer, layer, "zyx")
    assert (region.shape, notice[:15]) == ((1, 768, 768), "Only the middle")
    look_at(viewer, 512, (2304, 1280))
    first, box = shown(widget)
    assert box == Box((2047, 2048, 1024), (2048, 2560, 1536))

    entered, release, call, previews = (
        threading.Event(),
        threading.Event(),
        RegionFilter.__call__,
        [],
    )

    def held(*arguments):
        entered.set()
        release.wait(60)
        return call(*arguments)

    monkeypatch.setattr(RegionFilter, "__call__", held)
    monkeypatch.setattr(previewing, "_LONG_WORK", 0)
    widget.previewed.connect(previews.append)
    widget.filter.numbers["time"].slider.setValue(20)
    wait_until(entered.is_set)
    widget.filter.numbers["time"].slider.setValue(100)
    pause(0.3)
    release.set()
    result, _ = shown(widget)
    assert [each.region.shape[1] for each in previews] == [128, 512]
    (p,) = {each.request.parameters[0] for each in previews}
    assert p.time == 2
    assert not np.array_equal(result, first)
    # The store repeats its tile, so a small copy has the same surroundings. It starts on a cell of
    # the noise level's grid.
    whole = bigdiffuse.diffuse(np.pad(tile, 40, "wrap")[128:], **vars(p))
    assert np.abs(result[0, :128, :128] - whole[39, 40:-40, 40:-40]).max() < 0.55

    widget.preview.live.setChecked(False)
    settle(widget)
    assert list(viewer.layers) == [layer]
    viewer.reset_view()
    pause(0.3)
    assert layer.data_level > 0
    wait_until(lambda: layer._slice.image.raw.any())
    drawn = layer._slice.image.raw
    assert np.isin(drawn[drawn > 0], tile[127]).all()


def test_3d_display_and_layers_that_come_and_go(viewer, widget):
    settle(widget)
    assert (widget.preview.message.text(), widget.whole.run.isEnabled()) == (
        "Open an image.",
        False,
    )
    layer = viewer.add_image(blobs((20, 130, 40)))
    viewer.dims.ndisplay = 3
    assert shown(widget)[1].shape == (20, 96, 40)
    assert "In 3D" in widget.preview.message.text()
    assert viewer.layers.selection.active is layer
    viewer.dims.ndisplay = 2
    viewer.layers.remove(widget.overlay.removed)
    widget.filter.method.setCurrentText("isotropic")
    before, _ = shown(widget)
    assert [each.name for each in viewer.layers[1:]] == ["preview: removed", "preview: result"]
    layer.data = layer.data + 1000
    assert shown(widget)[0].mean() > before.mean() + 990
    type_in(widget, threshold=-1)
    assert "above 0" in widget.filter.message.text()
    viewer.scene.camera.center = 0, 9000, 9000
    settle(widget)
    assert widget.preview.message.text() == "No part of the layer is in view."
    viewer.layers.remove(layer)
    settle(widget)
    assert not viewer.layers


def test_a_run_stops_continues_and_replaces_nothing_unasked(viewer, widget):
    panel, other = widget.whole, blobs((8, 8, 8))
    viewer.open(written("in.zarr", blobs((48, 160, 160)), "zyx"), plugin="bigdiffuse")
    look_at(viewer, 40, (80, 80))
    settle(widget)
    type_in(widget, time=25)
    result, box = shown(widget)
    panel.output.setText("in.zarr")
    panel.run.click()
    assert "is the input" in rest(widget)
    panel.output.setText(written("out.zarr", other, "zyx"))
    panel.run.click()
    assert "out.zarr exists" in rest(widget)
    assert (panel.message.is_error, panel.offer.text()) == (True, "Replace the output")
    panel.offer.click()
    wait_until(lambda: panel.bar.value() > 0)
    assert not panel.run.isEnabled()
    panel.stop.click()
    assert rest(widget).startswith("Stopped")
    np.testing.assert_array_equal(stored("out.zarr", "zyx"), other)
    assert panel.offer.text() == "Continue"
    panel.offer.click()
    assert "is finished" in rest(widget)
    assert bigdiffuse.run("out-job.yaml")["summary"]["attempts"] == 2
    assert_alike(result, stored("out.zarr", "zyx"), box)


def test_a_low_panel_shows_the_answer_and_a_replaced_output_loses_its_layers(viewer, widget):
    panel = widget.whole
    widget.setFixedHeight(300)
    viewer.open(written("in.zarr", blobs((2, 60, 70)), "cyx"), plugin="bigdiffuse")
    viewer.add_points([[1, 2]])
    settle(widget)
    panel.run.click()
    assert "removed" not in rest(widget)
    pause(0.3)
    for each in panel.message, panel.offer:
        assert each.visibleRegion().boundingRect() == each.rect()
    before = {layer.name for layer in viewer.layers}
    panel.offer.click()
    rest(widget)
    assert len(viewer.layers) == len(before) + 2
    panel.all_channels.setChecked(False)
    panel.run.click()
    assert "exists" in rest(widget)
    assert len(viewer.layers) == len(before) + 2
    panel.offer.click()
    assert "have been removed" in rest(widget)
    assert {layer.name for layer in viewer.layers} == before


def test_one_channel_alone_and_one_that_was_never_looked_at(viewer, widget):
    values = blobs((2, 60, 70)) * np.float32([[[1]], [[9]]])
    viewer.open(written("in.zarr", values, "cyx"), plugin="bigdiffuse")
    result, box = shown(widget)
    unseen = bigdiffuse.diffuse(values[1], **bigdiffuse.tune(values[1]))
    assert_alike(unseen, run_saved_job(widget, "cyx")[1], Box((), ()))
    widget.whole.all_channels.setChecked(False)
    assert_alike(result, run_saved_job(widget, "yx"), box)


@pytest.mark.parametrize("name", ["mosaic_test.czi", "xz-example.lif", "dicom-ct"])
def test_instruments_open(viewer, shared, name):
    layer = viewer.open(shared / "samples/instruments" / name, plugin="bigdiffuse")[0]
    pause(0.1)
    assert str(layer.units[-1]).endswith("meter")
    drawn, (low, high) = layer._slice.image.raw, layer.contrast_limits
    assert ((low < drawn) & (drawn < high)).any()


def test_bad_input_gets_a_clear_error(viewer):
    Path("cut.nd2").write_bytes(b"nothing")
    with pytest.raises(bigdiffuse.InputError, match=r"Cannot read .*cut\.nd2"):
        viewer.open("cut.nd2", plugin="bigdiffuse")


def test_a_plates_fields_open_with_their_labels(viewer, widget):
    fields = plate(fields_of("A/1/0", "B/2/0", shape=(64, 64)))
    image, labels, _, hidden = viewer.open("plate.zarr", plugin="bigdiffuse")
    assert (type(labels).__name__, labels.name) == ("Labels", "plate A/1/0: cells")
    assert (labels.visible, hidden.visible) == (True, False)
    settle(widget)
    assert widget.source.layer is image
    assert not labels._slice.empty
    np.testing.assert_array_equal(labels.data[0], fields["A/1/0"] > 0.5)
