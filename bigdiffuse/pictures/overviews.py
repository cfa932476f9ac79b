"""A run's inspection as charts: a map, and profiles along z and over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.engine.verdict import NOISE_LEFT, STRUCTURE_REMOVED, Json
from bigdiffuse.pictures import charts
from bigdiffuse.pictures.charts import AFTER, BEFORE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAULT_COLOURS = {NOISE_LEFT: "#c77700", STRUCTURE_REMOVED: "#b3261e"}
_HATCHES = {NOISE_LEFT: "//", STRUCTURE_REMOVED: "\\\\"}


def overview_charts(inspection: Json, shape: Index, over_time: Sequence[Json]) -> dict[str, bytes]:
    """The charts of an inspection, by name.

    `over_time` has each time point's inspection, which may be empty.
    """
    drawn = {}
    if "map" in inspection and np.size(inspection["map"]["flags"]) > 1:
        drawn["map"] = charts.svg_of(lambda axes: _map(axes, inspection, shape))
    if len(inspection.get("profile", {}).get("noise", ())) > 1:
        drawn["depth"] = charts.svg_of(lambda axes: _along_z(axes, inspection, shape))
    if len(over_time) > 1:
        drawn["time"] = charts.svg_of(lambda axes: _over_time(axes, over_time))
    return drawn


def _edges(inspection: Json, shape: Index, axis: int) -> np.ndarray:
    return np.array([*range(0, shape[axis], inspection["region"][axis]), shape[axis]])


def _map(axes: Axes, inspection: Json, shape: Index) -> None:
    from matplotlib.patches import Rectangle

    y, x = (_edges(inspection, shape, axis) for axis in (1, 2))
    noise, flags = (np.array(inspection["map"][key], float) for key in ("noise", "flags"))
    mesh = axes.pcolormesh(x, y, noise, cmap="Blues", vmin=0, vmax=1.8 * np.nanmax(noise))
    axes.figure.colorbar(mesh, ax=axes, label="Noise level before")
    for bit, kind in enumerate(_FAULT_COLOURS):
        for number, (j, i) in enumerate(np.argwhere(flags.astype(int) >> bit & 1)):
            corner, sides = (x[i], y[j]), (x[i + 1] - x[i], y[j + 1] - y[j])
            style: Any = {"fill": False, "hatch": _HATCHES[kind], "color": _FAULT_COLOURS[kind]}
            axes.add_patch(Rectangle(corner, *sides, label="" if number else kind, **style))
    axes.set(xlabel="x", ylabel="y", ylim=(y[-1], 0))


def _along_z(axes: Axes, inspection: Json, shape: Index) -> None:
    spans = [(p["kind"], p["box"][0][0], p["box"][1][0]) for p in inspection["places"]]
    _profile(axes, _edges(inspection, shape, 0), inspection["profile"], spans)
    axes.set_xlabel("z")


def _over_time(axes: Axes, inspections: Sequence[Json]) -> None:
    figures = {key: [each.get(key) for each in inspections] for key in ("noise", "removed")}
    spans = [
        (kind, time_point - 0.5, time_point + 0.5)
        for time_point, each in enumerate(inspections)
        for kind in sorted({place["kind"] for place in each.get("places", ())})
    ]
    _profile(axes, np.arange(len(inspections) + 1) - 0.5, figures, spans)
    axes.set_xlabel("Time point")
    axes.locator_params(axis="x", integer=True)


def _profile(
    axes: Axes, edges: np.ndarray, figures: Json, spans: Sequence[tuple[str, float, float]]
) -> None:
    for key, colour, name in ("noise", BEFORE, "Noise level before"), ("removed", AFTER, "Removed"):
        values = np.array(figures[key], float)
        axes.stairs(values, edges, baseline=None, color=colour, linewidth=1.6, label=name)
    for kind, colour in _FAULT_COLOURS.items():
        if ranges := [(start, stop - start) for own, start, stop in spans if own == kind]:
            across = axes.get_xaxis_transform()
            axes.broken_barh(ranges, (0, 1), transform=across, fc=colour, alpha=0.15, label=kind)
    axes.set_xlim(edges[0], edges[-1])
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
