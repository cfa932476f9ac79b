"""How fast napari opens a lazy 4096^3 store, and answers a control for a view of 512^2.

xvfb-run -s "-screen 0 1920x1200x24" python -m benchmarks.viewer [--picture docs/images/napari.png]
"""

import argparse
import itertools
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import zarr

from benchmarks import instruments, volumes
from bigdiffuse.clusters import usable_cores

SIDE, CHUNK, VIEW = 4096, 128, 512
# Each control is moved by these steps of its slider, from where tuning has put it.
MOVES = (-12, 6, 12)


def huge_store(path: Path, tile: np.ndarray, side: int = SIDE) -> Path:
    """Every chunk is there and must be decoded, but is a hard link to one of the tile's."""
    volumes.write_tiled(path, tile, tile.shape, chunks=(CHUNK,) * 3)
    zarr.open_array(path, mode="r+").resize((side,) * 3)
    period = [length // CHUNK for length in tile.shape]
    for index in np.ndindex((side // CHUNK,) * 3):
        own, first = (path.joinpath("c", *map(str, i)) for i in (index, np.mod(index, period)))
        if own != first:
            own.parent.mkdir(parents=True, exist_ok=True)
            os.link(first, own)
    return path


def wait_until(is_done, seconds: float = 300) -> None:
    """In Qt's own event loop, as the window runs for a user."""
    from qtpy.QtCore import QEventLoop, QTimer

    loop, timer, end = QEventLoop(), QTimer(), time.monotonic() + seconds
    timer.timeout.connect(lambda: (is_done() or time.monotonic() > end) and loop.quit())
    timer.start(5)
    loop.exec()
    timer.stop()
    if not is_done():
        raise TimeoutError(f"Nothing came of {seconds} s of waiting.")


def pause(seconds: float) -> None:
    end = time.monotonic() + seconds
    wait_until(lambda: time.monotonic() > end)


def look_at(viewer, side: int, centre) -> None:
    """Make the canvas square, and show this many voxels across it."""
    canvas = viewer.window._qt_viewer.canvas.native
    canvas.setFixedSize(VIEW, VIEW)
    pause(0.2)
    viewer.scene.camera.zoom = VIEW / side * (1 + 1e-9)
    viewer.scene.camera.center = (0, *(np.array(centre) - 0.5))


def timed(widget, action) -> tuple[float, float, float]:
    """Seconds until the whole new result is in its layer, those of CPU, and the longest stall."""
    from qtpy.QtCore import QTimer

    ticks, timer = [time.perf_counter()], QTimer()
    timer.timeout.connect(lambda: ticks.append(time.perf_counter()))
    timer.start(5)
    before = widget.overlay.result and widget.overlay.result.data
    used = time.process_time()
    action()
    wait_until(lambda: widget.is_settled)
    seconds, used = time.perf_counter() - ticks[0], time.process_time() - used
    assert widget.overlay.result.data is not before, widget.preview.message.text()
    assert widget.overlay.result.data.shape == (1, VIEW, VIEW), widget.overlay.result.data.shape
    # Drawing the result can stall the window too.
    pause(0.3)
    timer.stop()
    return seconds, used, max(b - a for a, b in itertools.pairwise(ticks))


def show(name: str, measured: list[tuple[float, float, float]]) -> None:
    seconds, used, stalls = np.transpose(measured)
    cells = np.median(seconds), seconds.max(), np.median(used), stalls.max()
    print(f"| {name} | {' | '.join(f'{cell:.2f}' for cell in cells)} |", flush=True)


def measure(viewer, folder: Path) -> None:
    store = huge_store(folder / "huge.zarr", volumes.as_uint16(volumes.two_phases(2 * CHUNK)))
    start = time.perf_counter()
    viewer.open(store, plugin="bigdiffuse")
    pause(0)
    print(f"{usable_cores()} cores. Opened {SIDE}^3 in {time.perf_counter() - start:.2f} s.")
    look_at(viewer, VIEW, (2000, 2000))
    pause(0.5)
    previews, start = [], time.perf_counter()
    widget = viewer.window.add_plugin_dock_widget("bigdiffuse", "Denoise")[1]
    widget.previewed.connect(previews.append)
    wait_until(lambda: previews and widget.is_settled)
    p = previews[-1].request.parameters[0]
    print(f"Tuned and first shown in {time.perf_counter() - start:.1f} s: ", end="")
    print(f"time {p.time:g}, scales {p.noise_scale[0]:g} and {p.feature_scale[0]:g}.\n")
    print("| Change | Median, s | Longest, s | Median CPU, s | Longest stall, s |")
    print("| --- | --- | --- | --- | --- |")
    for name, control in widget.filter.numbers.items():
        slider, tuned = control.slider, control.slider.value()
        moves = [lambda s=slider, to=tuned + step: s.setValue(to) for step in MOVES]
        show(name, [timed(widget, move) for move in moves])
        timed(widget, widget.filter.reset.click)
    step = viewer.dims.set_current_step
    show("next plane", [timed(widget, lambda z=z: step(0, z)) for z in (2048, 2049, 2050)])
    show("far plane", [timed(widget, lambda z=z: step(0, z)) for z in (1000, 3000, 500)])
    for duration in 2, 4, 16:
        field = widget.filter.numbers["time"].field
        field.setText(str(duration))
        show(f"time set to {duration}", [timed(widget, field.editingFinished.emit)])
    for name, control in widget.filter.numbers.items():
        if name != "time":
            slider, now = control.slider, control.slider.value()
            moves = [lambda s=slider, to=now + step: s.setValue(to) for step in (*MOVES[:2], 0)]
            show(f"{name} at time {duration}", [timed(widget, move) for move in moves])


def draw(viewer, folder: Path, picture: Path) -> None:
    """The manual's picture: a simulated CT scan, its preview, and what was removed."""
    import tifffile
    from PIL import Image

    scan = instruments.case("ct-ramp").noisy
    calibration = {
        "resolution": (0.5, 0.5),
        "metadata": {"spacing": 2, "unit": "um", "axes": "ZYX"},
    }
    tifffile.imwrite(folder / "grains.tif", scan, imagej=True, **calibration)
    viewer.window.resize(1760, 720)
    (layer,) = viewer.open(folder / "grains.tif", plugin="bigdiffuse")
    layer.contrast_limits = -0.2, 1.2
    widget = viewer.window.add_plugin_dock_widget("bigdiffuse", "Denoise")[1]
    widget.whole.output.setText("grains-smooth.ome.zarr")
    wait_until(lambda: widget.overlay.result and widget.is_settled)
    viewer.canvas.grid.shape, viewer.canvas.grid.enabled = (1, 3), True
    for each in viewer.layers:
        each.name_overlay.visible = True
    pause(0.5)
    viewer.reset_view()
    pause(1)
    wait_until(lambda: widget.is_settled)
    shot = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
    shot.save(picture, optimize=True)


def main() -> None:
    import napari

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="draw the manual's picture instead")
    picture = parser.parse_args().picture
    picture = picture and picture.resolve()
    viewer = napari.Viewer()
    viewer.window.resize(1400, 900)
    with tempfile.TemporaryDirectory() as folder:
        try:
            draw(viewer, Path(folder), picture) if picture else measure(viewer, Path(folder))
        finally:
            viewer.close()


if __name__ == "__main__":
    main()
