"""The two layers that lie over the source: the result, and what was removed."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.layers import Image

from bigdiffuse.viewer.placement import Layer, Viewer, coloured_like, placed_like
from bigdiffuse.viewer.previewing import Preview

SHOWN = ("Original", "Result", "Removed")
_MARK = "bigdiffuse preview"
# In the metadata of a finished output that was laid over its source.
OUTPUT_MARK = "bigdiffuse output"
# Percent of the removed values that the grey scale spans.
_SPANNED = 99.5


def is_overlay(layer: Layer) -> bool:
    return _MARK in layer.metadata


class Overlay:
    def __init__(self, viewer: Viewer) -> None:
        self._viewer, self._shown = viewer, "Result"
        self.result: Layer | None = None
        self.removed: Layer | None = None

    def show(self, preview: Preview, source: Layer) -> None:
        place = placed_like(source, preview.region.start)
        selected, was = list(self._viewer.layers.selection), (self.result, self.removed)
        limit = float(np.percentile(np.abs(preview.removed), _SPANNED)) or 1.0
        grey = {"contrast_limits": (-limit, limit)}
        self.removed = self._put(self.removed, "removed", preview.removed, False, place | grey)
        looks = place | coloured_like(source)
        self.result = self._put(self.result, "result", preview.result, source.rgb, looks)
        if was != (self.result, self.removed):
            self._keep_result_on_top()
            self._select(selected)
            self.choose(self._shown)

    def choose(self, shown: str) -> None:
        """Show the original, what was removed, or the result.

        The result lies on top, so in a grid all three can be seen at once.
        """
        self._shown = shown
        if self.result is not None and self.removed is not None:
            self.result.visible, self.removed.visible = shown == "Result", shown != "Original"

    def uncover(self, source: Layer) -> None:
        """Bring the preview into view above its source.

        Outputs are hidden, since one would otherwise pass for the original.
        """
        layers = self._viewer.layers
        for layer in layers:
            if OUTPUT_MARK in layer.metadata and layer is not source:
                layer.visible = False
        own = [each for each in (self.removed, self.result) if each is not None and each in layers]
        images = [n for n, each in enumerate(layers) if isinstance(each, Image) and each.visible]
        if own and images and layers[images[-1]] not in own:
            selected = list(layers.selection)
            below = [n for n in map(layers.index, own) if n < images[-1]]
            layers.move_multiple(below, images[-1] + 1)
            self._select(selected)

    def covers_others(self, source: Layer) -> bool:
        below = self._viewer.layers[: self._viewer.layers.index(self.result)]
        return any(each.visible and each is not source and not is_overlay(each) for each in below)

    def recolour(self, source: Layer) -> None:
        if self.result is not None:
            _update(self.result, coloured_like(source))

    def clear(self) -> None:
        layers, self.result, self.removed = (self.result, self.removed), None, None
        for layer in layers:
            self._remove(layer)

    def _put(
        self, layer: Layer | None, name: str, values: np.ndarray, rgb: bool, keys: dict[str, Any]
    ) -> Layer:
        if layer is not None and layer in self._viewer.layers and layer.dtype == values.dtype:
            layer.data = values
            _update(layer, keys)
            return layer
        self._remove(layer)
        keys = keys | {"blending": "translucent_no_depth", "metadata": {_MARK: True}}
        return self._viewer.add_image(values, name=f"preview: {name}", rgb=rgb, **keys)

    def _keep_result_on_top(self) -> None:
        layers = self._viewer.layers
        if layers.index(self.result) < layers.index(self.removed):
            layers.move(layers.index(self.result), len(layers))

    def _select(self, selected: list[Layer]) -> None:
        """Give the user's selection back, which napari changes as layers are added or moved."""
        layers = self._viewer.layers
        layers.selection.clear()
        layers.selection.update(layer for layer in selected if layer in layers)

    def _remove(self, layer: Layer | None) -> None:
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)


def _update(layer: Layer, keys: dict[str, Any]) -> None:
    """Set only those attributes of a layer that differ: each makes napari slice and draw again."""
    for name, value in keys.items():
        now = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
        if not (np.array_equal(now, value) if isinstance(value, np.ndarray) else now == value):
            setattr(layer, name, value)
