"""The charts of a report, as SVG files."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.pictures.rulers import Ruler
from bigdiffuse.tuning.bands import CENTRES
from bigdiffuse.tuning.effect import Effect, Spectra
from bigdiffuse.tuning.shells import Shells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours differ in lightness too, for print and for colour-blind readers.
BEFORE, AFTER, _REMOVED = "#d98a1f", "#14508c", "#4a5560"
_BINS = 96
# The share of values left out at either end: hot voxels would squeeze the rest into one bin.
_TAIL = 0.0005


class Correlation(NamedTuple):
    before: Shells
    after: Shells | None
    boxes: tuple[Box, ...]
    # Why there is no `after`.
    obstacle: str | None


def charts_of(effect: Effect, correlation: Correlation | None, ruler: Ruler) -> dict[str, bytes]:
    """The charts of a filter's effect that have something to show, by name."""
    charts, spectra, removed = {}, effect.spectra, effect.removed
    if len(effect.after):
        charts["values"] = svg_of(lambda axes: _values(axes, effect))
    if removed is not None and removed.any():
        charts["removed"] = svg_of(lambda axes: _removed(axes, removed))
    if spectra and (spectra.before or spectra.after).deviation:
        charts["spectrum"] = svg_of(
            lambda axes: _spectrum(axes, spectra, effect.sample.unit, ruler)
        )
    if correlation:
        charts["correlation"] = svg_of(lambda axes: _correlation(axes, correlation, ruler))
    return charts


def svg_of(draw: Callable[[Axes], None]) -> bytes:
    import matplotlib
    from matplotlib.figure import Figure

    # The caller's own settings, such as LaTeX or a dark style, must not reach the page.
    style: Any = {
        key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"
    }
    style |= {"font.size": 10, "svg.hashsalt": "bigdiffuse", "legend.frameon": False}
    with matplotlib.rc_context(style):
        figure = Figure(figsize=(5.2, 2.9))
        axes = figure.add_axes((0.14, 0.17, 0.83, 0.77))
        draw(axes)
        axes.spines[["top", "right"]].set_visible(False)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=9, loc="best")
        file = io.BytesIO()
        metadata = dict.fromkeys(("Date", "Creator", "Type", "Format"))
        # Long numbers at the ticks push a label off the figure.
        figure.savefig(file, format="svg", metadata=metadata, bbox_inches="tight")
    return file.getvalue()


def bin_edges(*rows: np.ndarray) -> np.ndarray:
    """The edges of one histogram's bins for several rows of values.

    Whole numbers get bins of a whole width, or some would hold more of them than others.
    """
    ends = np.array([np.quantile(row, [_TAIL, 1 - _TAIL], method="nearest") for row in rows])
    low, high = ends.min(), ends.max()
    if low == high:
        low, high = min(row.min() for row in rows), max(row.max() for row in rows)
    if max(-low, high) < 2**50 and any((row == np.rint(row)).all() for row in rows):
        low, high = np.floor(low), np.ceil(high)
        width = np.ceil((high - low + 1) / _BINS)
        return np.arange(low - 0.5, high + width, width)
    margin = 0 if low < high else abs(low) / 100 or 1
    return np.unique(np.linspace(low - margin, high + margin, _BINS + 1))


def _histogram(axes: Axes, row: np.ndarray, edges: np.ndarray, colour: str, name: str) -> None:
    shares = 100 * np.histogram(row, edges)[0] / len(row)
    axes.stairs(shares, edges, fill=True, color=colour, alpha=0.14)
    axes.stairs(shares, edges, color=colour, linewidth=1.4, label=name)
    axes.set_ylabel("% of the sample")


def _values(axes: Axes, effect: Effect) -> None:
    edges = bin_edges(*(row for row in (effect.before, effect.after) if row is not None))
    if effect.before is not None:
        _histogram(axes, effect.before, edges, BEFORE, "Before")
    _histogram(axes, effect.after, edges, AFTER, "After")
    axes.set_xlabel("Value")


def _removed(axes: Axes, removed: np.ndarray) -> None:
    _histogram(axes, removed, bin_edges(removed), _REMOVED, "")
    axes.set_xlabel("Before minus after")


def _spectrum(axes: Axes, spectra: Spectra, unit: float, ruler: Ruler) -> None:
    factor, label = ruler.frequency_axis()
    for bands, colour, line, name in (
        (spectra.before, BEFORE, ":", "Image before"),
        (spectra.after, AFTER, ":", "Image after"),
        (spectra.noise_before, BEFORE, ".-", "Noise before"),
        (spectra.noise_after, AFTER, ".-", "Noise after"),
    ):
        if bands and bands.deviation:
            amplitude = np.where(bands.amplitude > 0, bands.amplitude * unit, np.nan)
            axes.plot(CENTRES * factor, amplitude, line, color=colour, label=name)
    axes.set(yscale="log", xlabel=label, ylabel="Amplitude", xlim=(0, 0.52 * factor))


def _correlation(axes: Axes, correlation: Correlation, ruler: Ruler) -> None:
    factor, label = ruler.frequency_axis()
    axes.axhline(0, color="0.75", linewidth=0.8)
    curves = (
        (correlation.before, BEFORE, "Before"),
        (correlation.after, AFTER, "Each half filtered"),
    )
    for shells, colour, name in curves:
        if shells:
            axes.plot(shells.frequencies * factor, shells.correlation, color=colour, label=name)
    axes.set(xlabel=label, ylabel="Correlation", xlim=(0, 0.52 * factor))
    axes.set_ylim(top=1.03)
