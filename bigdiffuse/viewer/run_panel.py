"""The panel that saves the job, or runs it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Image
from qtpy.QtCore import Signal
from qtpy.QtWidgets import (
    QCheckBox,
    QFileDialog,
    QGroupBox,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QProgressBar,
    QPushButton,
    QVBoxLayout,
)

from bigdiffuse.boxes import Box
from bigdiffuse.errors import BigdiffuseError, InputError
from bigdiffuse.jobs.launching import Ending, LaunchedRun
from bigdiffuse.sizes import in_bytes
from bigdiffuse.storage import Location
from bigdiffuse.viewer.appearance import LayerAxes, LayerData, layers_of
from bigdiffuse.viewer.controls import Message
from bigdiffuse.viewer.in_view import through_view
from bigdiffuse.viewer.job_files import (
    PreparedJob,
    RunRequest,
    keep_beside_output,
    prepare,
    usual_output,
)
from bigdiffuse.viewer.opening import is_configuration
from bigdiffuse.viewer.overlay import OUTPUT_MARK
from bigdiffuse.viewer.placement import Layer, Viewer, coloured_like, placed_like
from bigdiffuse.viewer.reader import overview_maker
from bigdiffuse.viewer.subject import Subject, opened_behind
from bigdiffuse.viewer.tasks import BackgroundTask, LatestTaskRunner

_POLL_SECONDS = 0.3
_REMEDIES = {"--overwrite": "Replace the output", "--restart": "Discard that run and start anew"}
_OUTDATED = " The layers that were opened from it before have been removed."
_ON_TOP = "It lies over the preview, and is hidden when you use that again."
_NO_FILE = (
    "This layer was not opened by bigdiffuse, so saving or running first copies it ({}) beside "
    "the output."
)


@dataclass(frozen=True)
class _Run:
    prepared: PreparedJob
    job_file: Path
    subject: Subject
    # How the source layer was placed and coloured.
    place: dict[str, Any]
    colours: dict[str, Any]
    flags: tuple[str, ...] = ()


class RunPanel(QGroupBox):
    # When there is something new to read under the buttons, other than progress.
    answered = Signal()

    def __init__(
        self, viewer: Viewer, current: Callable[[Location, bool], tuple[RunRequest, Layer]]
    ) -> None:
        """`current` gives the request for an output, with all channels or one; and its layer."""
        super().__init__("Whole volume")
        self._viewer, self._current = viewer, current
        self.tasks = LatestTaskRunner(self._failed)
        self._launched: LaunchedRun | None = None
        self._offered: Callable[[], None] | None = None
        self._suggested, self._has_subject, self._is_busy = "", False, False
        self.output, browse = QLineEdit(), QPushButton("…")
        self.output.setToolTip("Its ending is its format: .ome.zarr, .tif, .mrc and so on.")
        self.all_channels = QCheckBox("All channels, each with its own settings")
        self.all_channels.setChecked(True)
        self.only_view = QCheckBox("Only the part in view, through all planes")
        self.only_view.setToolTip("The job gets that box as input.region.")
        self.save, self.run, self.stop = map(QPushButton, ("Save job…", "Run", "Stop"))
        self.bar, self.offer = QProgressBar(), QPushButton()
        self.note, self.message = Message(), Message()
        self._arrange(browse)
        browse.clicked.connect(self._browse)
        self.save.clicked.connect(self._ask_where_to_save)
        self.run.clicked.connect(self._start)
        self.stop.clicked.connect(self._stop)
        self.offer.clicked.connect(self._accept_offer)
        self.follow(None)
        self._rest()

    def follow(self, subject: Subject | None) -> None:
        """Suggest an output for the subject, unless the user has named one."""
        self._has_subject = subject is not None
        self._enable_starting()
        several = subject is not None and subject.groups > 1 and subject.channel is not None
        self.all_channels.setVisible(several)
        self.note.say("" if subject is None else _about_copy(subject))
        if subject is not None and self.output.text() in ("", self._suggested):
            self._suggested = str(usual_output(subject))
            if self.output.text() != self._suggested:
                self.output.setText(self._suggested)

    def save_job(self, path: str) -> None:
        """Save the job's configuration. It replaces a file that is there: the dialog has asked."""

        def work(request: RunRequest, task: BackgroundTask) -> None:
            place = Location.parse(path)
            if not is_configuration(path):
                raise InputError(f"A job's name must end in .yaml, unlike {place}.")
            place.write(prepare(request, partial(self._report, task)).text.encode())
            task.post(self._rest, f"Saved {place}. Start it with: bigdiffuse run {place.name}")

        if asked := self._asked():
            self._begin(partial(work, asked[0]))

    def _arrange(self, browse: QPushButton) -> None:
        column, place, buttons = QVBoxLayout(self), QHBoxLayout(), QHBoxLayout()
        for each in QLabel("Output"), self.output, browse:
            place.addWidget(each)
        for button in self.save, self.run, self.stop:
            buttons.addWidget(button)
        column.addLayout(place)
        column.addWidget(self.all_channels)
        column.addWidget(self.only_view)
        column.addWidget(self.note)
        column.addLayout(buttons)
        for widget in self.bar, self.message, self.offer:
            column.addWidget(widget)

    def _browse(self) -> None:
        # The run itself refuses to replace anything unasked.
        quiet = QFileDialog.Option.DontConfirmOverwrite
        path, _ = QFileDialog.getSaveFileName(self, "Output", self.output.text(), options=quiet)
        if path:
            self.output.setText(path)

    def _ask_where_to_save(self) -> None:
        usual = str(Path(self.output.text()).parent / "job.yaml")
        if path := QFileDialog.getSaveFileName(self, "Save job", usual, "Jobs (*.yaml *.yml)")[0]:
            self.save_job(path)

    def _asked(self) -> tuple[RunRequest, Layer, dict[str, Any]] | None:
        """The request, its layer, and where its output lies in the viewer."""
        try:
            if not (text := self.output.text().strip()):
                raise InputError("Name an output first.")
            request, layer = self._current(Location.parse(text), self.all_channels.isChecked())
            if not self.only_view.isChecked():
                return request, layer, placed_like(layer)
            subject = request.subject
            axes = subject.axes[:-1] if subject.is_rgb else subject.axes
            seen = through_view(self._viewer, layer, axes)
            names, box = axes.rjust(layer.ndim, "-"), subject.in_five_axes(seen)
            corner = [at * (name in "zyx") for at, name in zip(seen.start, names, strict=True)]
            region = Box(box.start[2:], box.stop[2:])
            return replace(request, region=region), layer, placed_like(layer, corner)
        except BigdiffuseError as error:
            self._failed(str(error))
            return None

    def _start(self) -> None:
        if not (asked := self._asked()):
            return
        request, layer, place = asked
        colours = coloured_like(layer)

        def work(task: BackgroundTask) -> None:
            prepared = prepare(request, partial(self._report, task))
            run = _Run(prepared, keep_beside_output(prepared), request.subject, place, colours)
            task.post(self._launch, run)

        self._begin(work)

    def _launch(self, run: _Run) -> None:
        try:
            launched = LaunchedRun(run.job_file, run.prepared.output, run.flags)
        except OSError as error:
            self._failed(f"The run could not be started: {error}")
            return

        def watch(task: BackgroundTask) -> None:
            while (ending := launched.wait(_POLL_SECONDS)) is None:
                task.check()
                if progress := launched.progress():
                    self._report(task, progress[0].capitalize(), progress[1])
            task.post(self._ended, run, ending)

        self._begin(watch)
        self._launched = launched

    def _stop(self) -> None:
        if self._launched is None:
            self.tasks.drop()
            self._rest("Stopped.")
            return
        self._launched.stop()
        self.stop.setEnabled(False)
        self.message.say("Stopping at the next safe moment…")

    def _ended(self, run: _Run, ending: Ending) -> None:
        # What was discarded once must not be discarded again on continuing.
        again = replace(run, flags=tuple(flag for flag in run.flags if flag != "--restart"))
        if ending.kind == "finished":
            removal = _OUTDATED * self._remove_layers_of(run.prepared.output)
            self._rest(f"{run.prepared.output.name} is finished.{removal}", *ending.warnings)
            self._make_offer("Add the output as a layer", partial(self._open_output, run))
        elif ending.kind == "stopped":
            self._rest(f"Stopped. It also continues with: bigdiffuse run {run.job_file}")
            self._make_offer("Continue", partial(self._launch, again))
        elif ending.remedy:
            self._failed(ending.error)
            allowed = replace(run, flags=(*run.flags, ending.remedy))
            self._make_offer(_REMEDIES[ending.remedy], partial(self._launch, allowed))
        else:
            self._failed(ending.error)
            self._make_offer("Try again", partial(self._launch, again))

    def _remove_layers_of(self, output: Location) -> bool:
        """Remove the layers of an output that is being replaced. Return whether there were any.

        They would mix what they have read of an earlier output with the new one.
        """
        layers = self._viewer.layers
        outdated = [
            layer
            for layer in layers
            if isinstance(layer, Image)
            and (opened := opened_behind(layer))
            and output.holds(opened.given.path)
        ]
        for layer in outdated:
            layers.remove(layer)
        return bool(outdated)

    def _open_output(self, run: _Run) -> None:
        make_overview = overview_maker()

        def work(task: BackgroundTask) -> None:
            layer_axes = LayerAxes(run.subject.axes, run.subject.is_rgb)
            layers, notices = layers_of(run.prepared.open_output(), make_overview, layer_axes)
            task.post(self._add_layers, run, layers, notices)

        self._begin(work)

    def _add_layers(self, run: _Run, layers: list[LayerData], notices: list[str]) -> None:
        for number, (data, keys, _) in enumerate(layers):
            if not run.subject.leading:
                keys = keys | run.place
            if len(layers) == 1 or number == run.subject.channel:
                keys = keys | run.colours
            self._viewer.add_image(data, **keys).metadata[OUTPUT_MARK] = True
        self._rest(f"{run.prepared.output.name} is open. {_ON_TOP}", *notices)

    def _make_offer(self, text: str, action: Callable[[], None]) -> None:
        self._offered = action
        self.offer.setText(text)
        self.offer.show()

    def _accept_offer(self) -> None:
        if self._offered:
            self._offered()

    def _begin(self, work: Callable[[BackgroundTask], None]) -> None:
        self._rest("Starting…")
        self._enable(is_busy=True)
        self.bar.setValue(0)
        self.bar.show()
        self.tasks.submit(work)

    def _report(self, task: BackgroundTask, doing: str, done: float) -> None:
        task.post(self._show_progress, doing, done)

    def _show_progress(self, doing: str, done: float) -> None:
        self.bar.setValue(int(100 * done))
        if self.stop.isEnabled():
            self.message.say(f"{doing}…")

    def _failed(self, error: str) -> None:
        self._rest()
        self.message.say(error, is_error=True)

    def _rest(self, *message: str) -> None:
        self._launched = self._offered = None
        self._enable(is_busy=False)
        self.bar.hide()
        self.offer.hide()
        self.message.say(*message)
        self.answered.emit()

    def _enable(self, is_busy: bool) -> None:
        self._is_busy = is_busy
        self.stop.setEnabled(is_busy)
        self._enable_starting()

    def _enable_starting(self) -> None:
        for button in self.save, self.run:
            button.setEnabled(self._has_subject and not self._is_busy)


def _about_copy(subject: Subject) -> str:
    if subject.given:
        return ""
    voxels = subject.volume.voxels
    note = _NO_FILE.format(in_bytes(math.prod(voxels.shape) * voxels.dtype.itemsize))
    part = f" Only its part {list(subject.leading)} is taken, as a volume has at most five axes."
    return note + part * bool(subject.leading)
