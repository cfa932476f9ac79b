"""The contact sheet of a preview."""

from __future__ import annotations

from collections.abc import Sequence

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


def contact_sheet(
    original: np.ndarray, rows: Sequence[Sequence[Tile]], recommended: Tile, region: str
) -> Picture:
    """The input, then each tile's result with what it removed. All tiles share their greys."""
    original = original.astype(np.float64)
    spacing, flat = recommended.parameters.spacing, original.shape[1] == 1
    side = 240 if flat else 160
    greys = Greys.spanning(original, recommended.values)
    removed_greys = Greys.around_zero(np.stack([original - row[-1].values for row in rows]))

    def drawn(tile: Tile) -> Picture:
        result = slices(tile.values, spacing, greys, side)
        removed = slices(original - tile.values, spacing, removed_greys, side)
        panels = beside([result, removed], gap=3) if flat else stacked([result, removed])
        return stacked([*_caption(tile, tile is recommended), panels], gap=1)

    cells = [[(drawn(tile), tile is recommended) for tile in row] for row in rows]
    width = max(picture.width for row in cells for picture, _ in row)
    source = stacked([text("Input", 16), slices(original, spacing, greys, side, named=True)])
    head = [_cell(source, False, width), framed(_legend(region, greys, removed_greys, flat), 7)]
    lines = [[_cell(picture, marked, width) for picture, marked in row] for row in cells]
    return framed(stacked([beside(line, gap=2) for line in (head, *lines)], gap=2), 6)


def _cell(picture: Picture, marked: bool, width: int) -> Picture:
    return framed(framed(picture, 4, least_width=width), 3, _MARK if marked else PAPER)


def _caption(tile: Tile, marked: bool) -> list[Picture]:
    flags, colour = tile.flags, _MARK if marked else INK
    first, second = " ".join(flags[:2]), " ".join(flags[2:])
    if not second:
        second = f"with the function {getattr(tile.parameters.method, '__name__', 'given')}"
    return [text(first + marked * "      RECOMMENDED", 15, colour), text(second, 15, colour)]


def _legend(region: str, greys: Greys, removed: Greys, flat: bool) -> Picture:
    result, rest = ("Left", "Right") if flat else ("Above", "Below")
    lines = [
        f"{result} in each tile: the result, from {greys.low:.4g} (black) to {greys.high:.4g}.",
        f"{rest}: what was removed, from {removed.low:.3g} to {removed.high:.3g}.",
        "That should look like noise. Shapes in it are detail that was lost.",
    ]
    return stacked([text(f"Region {region}", 16), *(text(line, 15) for line in lines)])
