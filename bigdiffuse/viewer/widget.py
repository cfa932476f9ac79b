"""The dock widget: it keeps the preview in step with the view and the settings."""

from __future__ import annotations

import time
from collections.abc import Hashable
from functools import partial
from typing import Any

from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import QApplication, QFrame, QScrollArea, QVBoxLayout, QWidget

from bigdiffuse.errors import InputError
from bigdiffuse.storage import Location
from bigdiffuse.tuning.places import Place
from bigdiffuse.viewer import overview
from bigdiffuse.viewer.filter_panel import FilterPanel
from bigdiffuse.viewer.in_view import in_view
from bigdiffuse.viewer.job_files import RunRequest
from bigdiffuse.viewer.napari_internals import make_canvas_current, without_proxy
from bigdiffuse.viewer.overlay import Overlay
from bigdiffuse.viewer.placement import Layer, Viewer
from bigdiffuse.viewer.preview_panel import PreviewPanel
from bigdiffuse.viewer.previewing import Preview, Previewer, Request
from bigdiffuse.viewer.run_panel import RunPanel
from bigdiffuse.viewer.settings import Aim, AllSettings, Settings
from bigdiffuse.viewer.source_panel import SourcePanel
from bigdiffuse.viewer.subject import Subject
from bigdiffuse.viewer.tasks import BackgroundTask, LatestTaskRunner

# In milliseconds: how long the view and the controls must rest, and how often news is fetched.
_DEBOUNCE, _DELIVERY = 100, 20
_TUNING = "Tuning on a sample… The very first time, this also compiles the filter."
_COVERS = "The preview is of this layer alone, and covers the others below it."


class DiffusionWidget(QScrollArea):
    # With each `Preview`, once its layers are in the viewer.
    previewed = Signal(object)

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        self._viewer = viewer = without_proxy(napari_viewer)
        self._settings, self._previewer = AllSettings(), Previewer()
        # The views that are tuned on, by their subject.
        self._places: dict[Hashable, Place] = {}
        self._tasks = LatestTaskRunner(self._failed)
        # What the background was last asked for, and whose preview the overlay holds.
        self._asked: Hashable = None
        self._overlaid: tuple[Layer, Subject, str] | None = None
        self._asked_at, self._notices = 0.0, tuple[str, ...]()
        self.overlay, self.source = Overlay(viewer), SourcePanel(viewer)
        self.filter, self.preview = FilterPanel(), PreviewPanel()
        self.whole = RunPanel(viewer, self._run_request)
        self._debounce, self._delivery, self._reveal = QTimer(self), QTimer(self), QTimer(self)
        self._arrange()
        self._connect()

    @property
    def is_settled(self) -> bool:
        """Whether the preview has caught up with the view and the settings."""
        return not (self._debounce.isActive() or self._tasks.is_busy)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._schedule()

    def hideEvent(self, event: Any) -> None:
        super().hideEvent(event)
        self._schedule()

    def _arrange(self) -> None:
        column = QVBoxLayout(content := QWidget())
        for panel in self.source, self.filter, self.preview, self.whole, self.filter.notes:
            column.addWidget(panel)
        column.addStretch()
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumWidth(340)

    def _connect(self) -> None:
        viewer = self._viewer
        camera, dims, canvas = viewer.scene.camera.events, viewer.dims.events, viewer.canvas
        moves = camera.center, camera.zoom, canvas.events.size, canvas.grid.events.enabled
        for event in (*moves, dims.point, dims.order, dims.ndisplay, dims.margin_left):
            event.connect(self._schedule)
        viewer.layers.events.removing.connect(self._before_removal)
        for signal in self.filter.changed, self.preview.live.toggled:
            signal.connect(self._schedule)
        self.filter.on_view.toggled.connect(lambda _: self._places.clear())
        self.source.changed.connect(self._source_changed)
        self.source.recoloured.connect(self._recolour)
        self.preview.chosen.connect(self.overlay.choose)
        for used in self.preview.chosen, self.filter.changed:
            used.connect(self._uncover)
        self._debounce.setSingleShot(True)
        self._debounce.timeout.connect(self._catch_up)
        # Not at once: the panel must first have grown by its answer.
        self._reveal.setSingleShot(True)
        self._reveal.setInterval(_DEBOUNCE)
        self._reveal.timeout.connect(self._scroll_to_run)
        self.whole.answered.connect(self._reveal.start)
        self._delivery.timeout.connect(self._deliver)
        self._delivery.start(_DELIVERY)
        application: Any = QApplication.instance()
        for tasks in self._tasks, self.whole.tasks:
            self.destroyed.connect(partial(_drop, tasks))
            application.aboutToQuit.connect(tasks.drop)

    def _schedule(self, _: Any = None) -> None:
        self._debounce.start(_DEBOUNCE)

    def _scroll_to_run(self) -> None:
        """Scroll to the run's buttons and what follows them, or to the end of a long message."""
        top = self.whole.y()
        for y in top, top + self.whole.height():
            self.ensureVisible(0, y, 0, 0)

    def _before_removal(self, _: Any = None) -> None:
        make_canvas_current(self._viewer)

    def _source_changed(self) -> None:
        """Schedule a new preview, since even the same region must be placed anew."""
        if isinstance(self._asked, Request):
            self._forget()
        self._schedule()

    def _deliver(self) -> None:
        self._tasks.deliver()
        self.whole.tasks.deliver()

    def _uncover(self, _: Any = None) -> None:
        if self.source.layer is not None and self.preview.live.isChecked():
            self.overlay.uncover(self.source.layer)

    def _recolour(self) -> None:
        if self._overlaid and self._overlaid[0] is self.source.layer:
            self.overlay.recolour(self.source.layer)

    def _catch_up(self) -> None:
        layer, subject = self.source.layer, None
        try:
            if layer is None:
                raise InputError("Open an image.")
            subject = self.source.subject()
            self._preview(layer, subject)
        except InputError as error:
            self._forget()
            self._clear(str(error))
            if subject is None:
                self.filter.wait()
        self.whole.follow(subject)

    def _preview(self, layer: Layer, subject: Subject) -> None:
        if not self.isVisible():
            # A picture that no longer follows the view should not stay in it.
            raise InputError("The preview rests while this panel is hidden.")
        if self._overlaid not in (None, (layer, subject, self.filter.method.currentText())):
            self._clear()
        axes = subject.axes[:-1] if subject.is_rgb else subject.axes
        region, self._notices = in_view(self._viewer, layer, axes)
        if self.filter.on_view.isChecked():
            self._places.setdefault(subject.key, subject.place_to_tune(region))
        settings, groups = self._settings_of(subject), subject.groups_in(region)
        if missing := [group for group in groups if group not in settings.tuned]:
            self._tune(subject, settings, missing[0])
            return
        self.filter.display(settings, groups[0])
        if not self.preview.live.isChecked():
            raise InputError("The preview is off.")
        dtype = self.filter.result_dtype(subject.volume.voxels.dtype)
        request = Request(subject, region, tuple(settings[group] for group in groups), dtype)
        if request != self._asked:
            self._asked, self._asked_at = request, time.perf_counter()
            self.preview.filtering()
            self._tasks.submit(partial(self._filter, layer, request))

    def _settings_of(self, subject: Subject) -> Settings:
        aim = Aim(self.filter.strength.value, self._places.get(subject.key))
        return self._settings.of(subject, self.filter.method.currentText(), aim)

    def _tune(self, subject: Subject, settings: Settings, group: int) -> None:
        def work(task: BackgroundTask) -> None:
            with overview.turn:
                settings.tune(subject, group, lambda done: task.post(self.preview.tuning, done))
            task.post(self._catch_up)

        if self._asked != (settings, group):
            self._asked = settings, group
            self._clear()
            self.filter.wait(_TUNING)
            self.preview.tuning(0)
            self._tasks.submit(work)

    def _filter(self, layer: Layer, request: Request, task: BackgroundTask) -> None:
        with overview.turn:
            for preview in self._previewer.previews(request, task.check):
                task.post(self._show, layer, preview)

    def _show(self, layer: Layer, preview: Preview) -> None:
        request = preview.request
        self._overlaid = layer, request.subject, str(request.parameters[0].method)
        self.overlay.show(preview, layer)
        if preview.region == request.region:
            notices = (_COVERS,) * self.overlay.covers_others(layer) + self._notices
            self.preview.tell(preview, time.perf_counter() - self._asked_at, notices)
        self.previewed.emit(preview)

    def _failed(self, error: str) -> None:
        if not isinstance(self._asked, Request):
            self.filter.wait()
        self._clear(error, is_error=True)

    def _forget(self) -> None:
        self._tasks.drop()
        self._asked = None

    def _clear(self, message: str = "", is_error: bool = False) -> None:
        self._overlaid = None
        self.overlay.clear()
        self.preview.rest(message, is_error=is_error)

    def _run_request(self, output: Location, all_channels: bool) -> tuple[RunRequest, Layer]:
        if self.source.layer is None:
            raise InputError("Open an image.")
        subject = self.source.subject()
        settings = self._settings_of(subject).copy()
        dtype = self.filter.result_dtype(subject.volume.voxels.dtype)
        return RunRequest(subject, settings, output, dtype, all_channels), self.source.layer


def _drop(tasks: LatestTaskRunner, _: Any = None) -> None:
    tasks.drop()
