"""The panel with the filter's settings."""

from __future__ import annotations

from functools import partial

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QFormLayout, QGroupBox, QPushButton

from bigdiffuse.errors import InputError
from bigdiffuse.scheme.declared_operations import STRENGTH
from bigdiffuse.viewer.controls import Message, NumberControl
from bigdiffuse.viewer.settings import Settings

_METHODS = ("cEED", "EED", "cCED", "CED", "isotropic")
_METHOD_TIP = (
    "cEED and EED smooth everywhere except across edges.\n"
    "cCED and CED smooth only along fibres and sheets.\n"
    "Each method is tuned when it is first chosen."
)
_STRENGTH_TIP = "Tunes as if the noise were this many times as large: above 1 is smoother."
_STRENGTH_SLIDER = 0.5, 4.0
_NUMBERS = {
    "threshold": "Structure above this counts as an edge: a squared slope in the image's values.",
    "time": "How far to smooth: flat regions blur by sqrt(2 time) voxels.",
    "noise_scale": "The blur before edges are looked for, in the finest voxel side.",
    "feature_scale": "The width over which orientation is averaged, in the finest voxel side.",
}
_RANGES = {"time": (0.1, 40.0), "noise_scale": (0.2, 4.0), "feature_scale": (0.3, 10.0)}
# The slider reaches this factor to either side of the tuned threshold.
_THRESHOLD_SPAN = 100


class FilterPanel(QGroupBox):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__("Filter")
        self._shown: tuple[Settings, int] | None = None
        self.method, self.dtype = QComboBox(), QComboBox()
        self.method.addItems(_METHODS)
        self.method.setToolTip(_METHOD_TIP)
        self.dtype.addItems(["as the input", "float32"])
        self.dtype.setToolTip("Whole numbers are rounded, in the preview as in the output.")
        self.numbers = {name: NumberControl(tip) for name, tip in _NUMBERS.items()}
        self.strength, self.on_view = NumberControl(_STRENGTH_TIP), QCheckBox("Tune on this view")
        self.strength.display(1.0, *_STRENGTH_SLIDER)
        self.on_view.setToolTip("The settings stay those of this place when you look elsewhere.")
        self.padding, self.reset = QCheckBox(), QPushButton("Back to the tuned settings")
        # The notes can be long, so the widget puts them below all that is operated.
        self.message, self.notes = Message(), Message()
        form = QFormLayout(self)
        form.addRow("Method", self.method)
        form.addRow("Strength", self.strength)
        form.addRow(self.on_view)
        for name, control in self.numbers.items():
            form.addRow(name.replace("_", " ").capitalize(), control)
            control.changed.connect(partial(self._change, name))
        form.addRow(self.padding)
        form.addRow("Result type", self.dtype)
        form.addRow(self.reset)
        form.addRow(self.message)
        self.method.currentIndexChanged.connect(self._tune_anew)
        self.strength.changed.connect(self._strength_chosen)
        self.on_view.toggled.connect(self._tune_anew)
        self.dtype.currentIndexChanged.connect(self.changed)
        self.padding.clicked.connect(self._padding_clicked)
        self.reset.clicked.connect(self._reset)
        self.wait()

    def result_dtype(self, own: np.dtype) -> np.dtype:
        return np.dtype(np.float32) if self.dtype.currentIndex() else own

    def wait(self, message: str = "") -> None:
        """Blank the controls, while there are no settings to show."""
        self._shown = None
        for control in self.numbers.values():
            control.setEnabled(False)
            control.blank()
        self.reset.setEnabled(False)
        self.padding.hide()
        self.message.say(message)
        self.notes.say()

    def display(self, settings: Settings, group: int) -> None:
        choice, p = settings.tuned[group], settings[group]
        tuned = float(choice.parameters.threshold)
        ranges = _RANGES | {"threshold": (tuned / _THRESHOLD_SPAN, tuned * _THRESHOLD_SPAN)}
        for name, control in self.numbers.items():
            control.setEnabled(True)
            control.display(float(np.max(getattr(p, name))), *ranges[name])
        self.reset.setEnabled(p != choice.parameters)
        self.padding.setVisible(choice.parameters.padding is not None)
        self.padding.setText(f"Leave padding of value {choice.parameters.padding or 0:g} alone")
        self.padding.setChecked(p.padding is not None)
        if self._shown != (settings, group):
            self._shown = settings, group
            self.message.say()
            found = f"Tuning found noise of {choice.findings}." if choice.findings else ""
            self.notes.say(found, *choice.notices)

    def _padding_clicked(self, is_on: bool) -> None:
        if self._shown:
            settings, group = self._shown
            self._change("padding", settings.tuned[group].parameters.padding if is_on else None)

    def _strength_chosen(self, value: float) -> None:
        self.strength.display(min(max(value, STRENGTH.least), STRENGTH.most), *_STRENGTH_SLIDER)
        self._tune_anew()

    def _tune_anew(self) -> None:
        self.wait()
        self.changed.emit()

    def _change(self, name: str, value: float | None) -> None:
        if self._shown is None:
            return
        settings, group = self._shown
        try:
            settings.change(group, name, value)
        except InputError as error:
            self.message.say(str(error), is_error=True)
        else:
            self.message.say()
        self.display(settings, group)
        self.changed.emit()

    def _reset(self) -> None:
        if self._shown:
            self._shown[0].reset(self._shown[1])
            self.message.say()
            self.display(*self._shown)
            self.changed.emit()
