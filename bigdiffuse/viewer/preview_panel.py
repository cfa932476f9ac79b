"""The panel that switches between the pictures, and says how the preview stands."""

from __future__ import annotations

from functools import partial

from qtpy.QtCore import Signal
from qtpy.QtWidgets import (
    QCheckBox,
    QGroupBox,
    QHBoxLayout,
    QProgressBar,
    QRadioButton,
    QVBoxLayout,
)

from bigdiffuse.viewer.controls import Message
from bigdiffuse.viewer.overlay import SHOWN
from bigdiffuse.viewer.previewing import Preview


class PreviewPanel(QGroupBox):
    chosen = Signal(str)

    def __init__(self) -> None:
        super().__init__("Preview")
        self.live, self.message = QCheckBox("Filter the region in view"), Message()
        self.live.setChecked(True)
        self.buttons = {name: QRadioButton(name) for name in SHOWN}
        self.buttons["Result"].setChecked(True)
        self.bar = QProgressBar()
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(6)
        self.bar.hide()
        column, row = QVBoxLayout(self), QHBoxLayout()
        for name, button in self.buttons.items():
            row.addWidget(button)
            button.clicked.connect(partial(self._choose, name))
        column.addWidget(self.live)
        column.addLayout(row)
        column.addWidget(self.bar)
        column.addWidget(self.message)

    def tuning(self, done: float) -> None:
        self.bar.setValue(int(100 * done))
        self.bar.show()
        self.message.say("Waiting for the settings…")

    def filtering(self) -> None:
        # No moving bar: with software OpenGL, redrawing the window takes most of a core.
        self.rest("Filtering…")

    def tell(self, preview: Preview, seconds: float, notices: tuple[str, ...]) -> None:
        sides = " \N{MULTIPLICATION SIGN} ".join(str(n) for n in preview.region.shape if n > 1)
        summary = f"{sides or 1} voxels in {seconds:.1f} s, as the run will give them."
        self.rest(summary, *notices, *preview.warnings)

    def rest(self, *message: str, is_error: bool = False) -> None:
        self.bar.hide()
        self.message.say(*message, is_error=is_error)

    def _choose(self, name: str, _: bool = False) -> None:
        self.chosen.emit(name)
