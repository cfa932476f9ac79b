"""A plot of the histogram of directions, with the mean orientation tensor."""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bigdiffuse.scheme.tallies import Tally

_MOST_ROWS = 8
_WEIGHTING = "linearity"
_BARS, _EVEN = "#3b6ea5", "#555555"
_PER_BIN = "% of weighted voxels"
# Straight edges of the cells would cut across the circle.
_PIECES_OF_A_CELL = 3


def plot_directions(titled: Sequence[tuple[str, Tally]]) -> bytes:
    """A PNG with a row for each tally."""
    shown = titled[:_MOST_ROWS]
    figure = Figure(figsize=(13, 3.7 * len(shown)), dpi=100, layout="constrained")
    rows: Any = figure.subfigures(len(shown), squeeze=False)
    for (title, tally), row in zip(shown, rows.flat, strict=True):
        row.suptitle(f"{title}: directions, weighted by linearity", parse_math=False)
        _draw(row, tally)
    if len(shown) < len(titled):
        figure.supxlabel(f"The tables have all {len(titled)} channels.")
    encoded = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(encoded, format="png")
    return encoded.getvalue()


def _draw(row: Any, tally: Tally) -> None:
    shares, even, is_3d = tally.shares(_WEIGHTING), tally.isotropic_shares, tally.dimension == 3
    cells = row.add_gridspec(1, 3 + is_3d)
    round_ = row.add_subplot(cells[0], projection="polar")
    # As a slice is shown: x to the right, and y down.
    round_.set_theta_direction(-1)
    round_.set_xticks(np.radians(range(0, 360, 45)), ["x", "45°", "y", "135°", "", "", "", ""])
    (_pole_figure if is_3d else _rose)(round_, tally, shares / even)
    label = "azimuth from x towards y (°)"
    _bars(row.add_subplot(cells[1]), tally.azimuths, shares.sum(axis=0), even.sum(axis=0), label)
    if is_3d:
        label, sums = "elevation towards z (°)", (shares.sum(axis=1), even.sum(axis=1))
        _bars(row.add_subplot(cells[2]), tally.elevations, *sums, label)
    text = row.add_subplot(cells[-1])
    text.set_axis_off()
    text.text(0, 0.95, _about_tensor(tally), family="monospace", va="top", size=9.5)


def _rose(axes: Any, tally: Tally, density: np.ndarray) -> None:
    angles = np.radians([*tally.azimuths, *(tally.azimuths + 180)])
    axes.bar(angles, np.tile(density[0], 2), np.radians(tally.step), color=_BARS)
    axes.set_yticks([])


def _pole_figure(axes: Any, tally: Tally, density: np.ndarray) -> None:
    """The half of the sphere where z >= 0, in Lambert's equal-area projection."""

    def radius(elevation: Any) -> np.ndarray:
        return np.sqrt(1 - np.sin(np.radians(elevation)))

    level = len(density) // 2
    # Opposite a negative elevation lies a positive one.
    cells = np.hstack([density[level:], density[level::-1]]).repeat(_PIECES_OF_A_CELL, axis=1)
    angles = np.radians(np.linspace(0, 360, cells.shape[1] + 1) - tally.step / 2)
    rings = radius([0, *(tally.elevations[level:-1] + tally.step / 2), 90])
    mesh = axes.pcolormesh(angles, rings, cells, cmap="magma_r", vmin=0, vmax=max(2, cells.max()))
    axes.set_yticks(radius([60, 30]), ["60°", "30°"])
    axes.set_ylim(0, 1)
    axes.figure.colorbar(mesh, ax=axes, shrink=0.75, label="times an even spread")


def _bars(axes: Any, centres: np.ndarray, shares: np.ndarray, even: np.ndarray, label: str) -> None:
    axes.bar(centres, 100 * shares, centres[1] - centres[0], color=_BARS)
    axes.plot(centres, 100 * even, "--", color=_EVEN, linewidth=1, label="an even spread")
    axes.set(xlabel=label, ylabel=_PER_BIN, xticks=centres[0] + np.arange(0, 181, 45))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=8, loc="best")


def _about_tensor(tally: Tally) -> str:
    if not tally.voxels:
        return "No voxel has a direction:\nall are flat or masked."

    def line(numbers: np.ndarray) -> str:
        return "".join(f"{each:8.3f}" for each in numbers.round(3) + 0.0)

    axes, (values, main) = "zyx"[-tally.dimension :], tally.principal(_WEIGHTING)
    rows = [
        f"{axis}{line(row)}" for axis, row in zip(axes, tally.mean_tensor(_WEIGHTING), strict=True)
    ]
    head = ["Mean orientation tensor", " " + "".join(f"{axis:>8}" for axis in axes)]
    foot = [
        "Its eigenvalues",
        f" {line(values)}",
        "",
        f"Main direction ({', '.join(axes)})",
        f" {line(main)}",
    ]
    return "\n".join([*head, *rows, "", *foot, "", f"{tally.voxels:,} voxels"])
