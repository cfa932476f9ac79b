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
        self.bar.setFixedHeight(4)
        column, row = QVBoxLayout(self), QHBoxLayout()
        for name, button in self.buttons.items():
            row.addWidget(button)
            button.clicked.connect(partial(self._choose, name))
        column.addWidget(self.live)
        column.addLayout(row)
        column.addWidget(self.bar)
        column.addWidget(self.message)

    def working(self, done: float | None = None) -> None:
        """Tuning knows how far it is, and filtering does not."""
        self.bar.setRange(0, 0 if done is None else 100)
        self.bar.setValue(int(100 * (done or 0)))
        self.message.say("Filtering…" if done is None else "Waiting for the settings…")

    def tell(self, preview: Preview, seconds: float, notices: tuple[str, ...]) -> None:
        sides = " \N{MULTIPLICATION SIGN} ".join(str(n) for n in preview.region.shape if n > 1)
        summary = f"{sides or 1} voxels in {seconds:.1f} s, as the run will give them."
        self.rest(summary, *notices, *preview.warnings)

    def rest(self, *message: str, is_error: bool = False) -> None:
        self.bar.setRange(0, 100)
        self.bar.reset()
        self.message.say(*message, is_error=is_error)

    def _choose(self, name: str, _: bool = False) -> None:
        self.chosen.emit(name)
