"""The controls for the filter's numbers, and a label for messages."""

from __future__ import annotations

import math

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QHBoxLayout, QLabel, QLineEdit, QSizePolicy, QSlider, QWidget

from bigdiffuse.tuning.choice import rounded

_STEPS = 200
_ERROR_STYLE = "color: #e8604c;"


class NumberControl(QWidget):
    """A logarithmic slider, and a field that takes any number."""

    changed = Signal(float)

    def __init__(self, tip: str) -> None:
        super().__init__()
        self.slider, self.field = QSlider(Qt.Orientation.Horizontal), QLineEdit()
        self._low, self._high, self._value = 1.0, 10.0, 1.0
        self.slider.setRange(0, _STEPS)
        self.field.setFixedWidth(76)
        self.field.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.setToolTip(tip)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.addWidget(self.slider)
        row.addWidget(self.field)
        self.slider.valueChanged.connect(self._slid)
        self.field.editingFinished.connect(self._typed)

    @property
    def value(self) -> float:
        return self._value

    def display(self, value: float, low: float, high: float) -> None:
        """Show a value without a signal, and leave alone what the user is typing or dragging."""
        if (value, low, high) == (self._value, self._low, self._high) and self.field.text():
            return
        self._low, self._high = low, high
        self._write(value)
        self._place(value)

    def blank(self) -> None:
        self.field.clear()

    def _write(self, value: float) -> None:
        self._value = value
        self.field.setText(f"{value:g}")

    def _place(self, value: float) -> None:
        share = math.log(max(value, self._low) / self._low) / math.log(self._high / self._low)
        with QSignalBlocker(self.slider):
            self.slider.setValue(round(min(share, 1) * _STEPS))

    def _slid(self, step: int) -> None:
        self._write(rounded(self._low * (self._high / self._low) ** (step / _STEPS), 3))
        self.changed.emit(self._value)

    def _typed(self) -> None:
        try:
            value = rounded(float(self.field.text().replace(",", ".")))
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or value == self._value:
            self._write(self._value)
            return
        self._write(value)
        self._place(value)
        self.changed.emit(value)


class Message(QLabel):
    """A label in which names from files stay plain text, and long paths do not widen it."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.setSizePolicy(policy)
        self.is_error = False
        self.hide()

    def say(self, *paragraphs: str, is_error: bool = False) -> None:
        if is_error != self.is_error:
            self.setStyleSheet(_ERROR_STYLE * is_error)
        self.is_error = is_error
        self.setText("\n\n".join(filter(None, paragraphs)))
        self.setVisible(bool(self.text()))
