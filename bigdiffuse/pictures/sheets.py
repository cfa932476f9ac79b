"""The contact sheet of a preview."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigdiffuse.pictures.panels import (
    INK,
    PAPER,
    Greys,
    Picture,
    beside,
    framed,
    slices,
    stacked,
    text,
)
from bigdiffuse.pictures.tiles import Tile

_MARK = (0, 135, 60)
_TYPE = 18


class Comparison(NamedTuple):
    caption: str
    values: np.ndarray


class HardPart(NamedTuple):
    """Another region, before and after the recommended setting."""

    caption: str
    before: np.ndarray
    after: np.ndarray


def contact_sheet(
    original: np.ndarray,
    rows: Sequence[Sequence[Tile]],
    recommended: Tile,
    comparison: Comparison | None,
    notes: Sequence[str],
    hard_parts: Sequence[HardPart] = (),
) -> Picture:
    """The input, then each result with what it removed. All share their greys.

    A first row that holds the recommended tile alone goes beside the input.
    """
    original = original.astype(np.float64)
    spacing, flat = recommended.parameters.spacing, original.shape[1] == 1
    side = 360 if flat else 240
    greys = Greys.spanning(original, recommended.values)
    removed_greys = Greys.around_zero(np.stack([original - row[-1].values for row in rows]))

    def drawn(values: np.ndarray, caption: list[Picture]) -> Picture:
        result = slices(values, spacing, greys, side)
        removed = slices(original - values, spacing, removed_greys, side)
        panels = beside([result, removed], gap=3) if flat else stacked([result, removed])
        return stacked([*caption, panels], gap=1)

    cells = [
        [(drawn(t.values, _caption(t, t is recommended)), t is recommended) for t in row]
        for row in rows
    ]
    source = slices(original, spacing, greys, side, named=True)
    head = [(stacked([text("Input", _TYPE), text(" ", _TYPE), source], gap=1), False)]
    head += cells.pop(0) if len(rows[0]) == 1 and len(rows[-1]) > 1 else []
    if comparison:
        caption = [text(comparison.caption, _TYPE), text("For comparison only", _TYPE)]
        head.append((drawn(comparison.values, caption), False))
    if not np.isfinite(original).all():
        notes = [*notes, "Dark blue voxels are masked, padding, or have no data."]
    head.append((_legend(notes, greys, removed_greys, flat), False))
    width = max(picture.width for row in cells for picture, _ in row)
    lines = [[_cell(picture, marked, width) for picture, marked in row] for row in (head, *cells)]
    if hard_parts:
        lines.append([_cell(_hard_part(each, spacing, side), False, width) for each in hard_parts])
    return framed(stacked([beside(line, gap=2) for line in lines], gap=2), 6)


def _hard_part(part: HardPart, spacing: Sequence[float], side: int) -> Picture:
    greys = Greys.spanning(part.before, part.after)
    panels = [slices(values, spacing, greys, side) for values in (part.before, part.after)]
    contrast = (
        f"Input and recommended result, in their own greys: {greys.low:.4g} to {greys.high:.4g}"
    )
    shown = beside(panels, gap=3) if part.before.shape[1] == 1 else stacked(panels)
    return stacked([text(part.caption, _TYPE), text(contrast, _TYPE), shown], gap=1)


def _cell(picture: Picture, marked: bool, width: int) -> Picture:
    return framed(framed(picture, 4, least_width=width), 3, _MARK if marked else PAPER)


def _caption(tile: Tile, marked: bool) -> list[Picture]:
    flags, colour = tile.flags, _MARK if marked else INK
    optional = [flag for flag in flags if "=" in flag]
    first, second = " ".join(flags[:3]), " ".join(flags[3 : len(flags) - len(optional)])
    if not isinstance(method := tile.parameters.method, str):
        second += f" with the function {getattr(method, '__name__', 'given')}"
    first += marked * "      RECOMMENDED"
    lines = [first, second or " ", *[" ".join(optional)] * bool(optional)]
    return [text(line, _TYPE, colour) for line in lines]


def _legend(notes: Sequence[str], greys: Greys, removed: Greys, flat: bool) -> Picture:
    result, rest = ("Left", "Right") if flat else ("Above", "Below")
    lines = [
        *(part for note in notes for part in note.split("; ")),
        " ",
        f"{result} in each tile: the result, from {greys.low:.4g} (black) to {greys.high:.4g}.",
        f"{rest}: what was removed, from {removed.low:.3g} to {removed.high:.3g}.",
        "That should look like noise. Shapes in it are detail that was lost.",
    ]
    return stacked([text(line, _TYPE) for line in lines])
