"""The panel that picks the layer, and says what its axes are."""

from __future__ import annotations

import uuid
from typing import Any
from weakref import WeakKeyDictionary

from napari.layers import Image
from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QComboBox, QFormLayout, QGroupBox, QLineEdit

from bigdiffuse.viewer.in_view import slider_places
from bigdiffuse.viewer.overlay import is_overlay
from bigdiffuse.viewer.placement import LOOKS, Layer, Viewer, finest
from bigdiffuse.viewer.subject import Subject, guess_axes, opened_behind, subject_of, surplus_axes

_MEANING = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")


class SourcePanel(QGroupBox):
    # Another layer, or other values, axes or placement.
    changed = Signal()
    recoloured = Signal()

    def __init__(self, viewer: Viewer) -> None:
        super().__init__("Image")
        self._viewer, self._listed = viewer, list[Layer]()
        self.layer: Layer | None = None
        self._typed_axes: WeakKeyDictionary[Layer, str] = WeakKeyDictionary()
        self._versions: WeakKeyDictionary[Layer, str] = WeakKeyDictionary()
        self.choice, self.axes = QComboBox(), QLineEdit()
        self.choice.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.axes.setToolTip(
            "A letter for each axis: z, y and x are filtered together.\n"
            "Time points (t) share their settings, and channels (c) each have their own."
        )
        form = QFormLayout(self)
        form.addRow("Layer", self.choice)
        form.addRow("Axes", self.axes)
        self.choice.currentIndexChanged.connect(self._picked)
        self.axes.textEdited.connect(self._axes_typed)
        for name in "inserted", "removed", "moved":
            getattr(viewer.layers.events, name).connect(self._list_layers)
        self._list_layers()

    def subject(self) -> Subject:
        layer = self.layer
        assert layer is not None
        count = surplus_axes(layer)
        leading = slider_places(self._viewer, layer)[:count]
        version = self._versions.setdefault(layer, uuid.uuid4().hex), id(finest(layer))
        return subject_of(layer, self.axes.text().strip(), leading, version)

    def _list_layers(self, _: Any = None) -> None:
        layers = self._viewer.layers
        self._listed = [each for each in layers if isinstance(each, Image) and not is_overlay(each)]
        for layer in self._listed:
            layer.events.name.connect(self._list_layers)
            layer.events.data.connect(self._data_changed)
        visible = [each for each in self._listed if each.visible]
        wanted = (self.layer, layers.selection.active, *visible, *self._listed)
        first = next((each for each in wanted if each in self._listed), None)
        with QSignalBlocker(self.choice):
            self.choice.clear()
            self.choice.addItems([layer.name for layer in self._listed])
            self.choice.setCurrentIndex(-1 if first is None else self._listed.index(first))
        self._picked(self.choice.currentIndex())

    def _picked(self, index: int) -> None:
        layer = self._listed[index] if index >= 0 else None
        if layer is not self.layer:
            self._follow("disconnect")
            self.layer = layer
            self._follow("connect")
            self._layer_changed()

    def _follow(self, verb: str) -> None:
        for names, slot in (_MEANING, self._layer_changed), (LOOKS, self._looks_changed):
            for name in names if self.layer is not None else ():
                getattr(getattr(self.layer.events, name), verb)(slot)  # type: ignore[union-attr]

    def _data_changed(self, event: Any) -> None:
        self._versions.pop(event.source, None)
        if event.source is self.layer:
            self._layer_changed()

    def _layer_changed(self, _: Any = None) -> None:
        layer = self.layer
        is_free = layer is not None and opened_behind(layer) is None
        guess = "" if layer is None else guess_axes(layer)
        typed = self._typed_axes.get(layer, "") if is_free else ""
        self.axes.setText(typed if len(typed) == len(guess) else guess)
        self.axes.setEnabled(is_free)
        self.changed.emit()

    def _looks_changed(self, _: Any = None) -> None:
        self.recoloured.emit()

    def _axes_typed(self, text: str) -> None:
        self._typed_axes[self.layer] = text
        self.changed.emit()
