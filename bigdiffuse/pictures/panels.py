"""Slices of volumes as pictures, and ways to put pictures together."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from bigdiffuse.scheme.filters import in_3d

Picture = Image.Image
Colour = tuple[int, int, int]

PAPER: Colour = (255, 255, 255)
INK: Colour = (25, 25, 25)
MASKED: Colour = (20, 35, 80)
# The axis that each slice cuts, and its name.
_PLANES = (0, "xy"), (1, "xz"), (2, "yz")


@dataclass(frozen=True)
class Greys:
    """The values that are shown as black and as white."""

    low: float
    high: float

    @classmethod
    def spanning(cls, *volumes: np.ndarray) -> Greys:
        """A grey range that compromises between the volumes' ranges, without their extremes."""
        ranges = [_range(volume) for volume in volumes]
        return cls(*map(float, np.mean(ranges, axis=0)))

    @classmethod
    def around_zero(cls, volume: np.ndarray) -> Greys:
        size = _range(np.abs(volume))[1] or 1.0
        return cls(-size, size)

    def picture(self, plane: np.ndarray) -> Picture:
        """Draw plane[channel, y, x]. Two channels are magenta and green, and three or more RGB."""
        channels = {1: [0, 0, 0], 2: [0, 1, 0]}.get(len(plane), [0, 1, 2])
        plane = np.moveaxis(plane[channels], 0, -1).astype(np.float64)
        shares = np.clip((plane - self.low) / (self.high - self.low or 1), 0, 1)
        pixels = np.where(np.isfinite(plane), np.rint(255 * shares), MASKED)
        return Image.fromarray(pixels.astype(np.uint8))


def _range(volume: np.ndarray) -> tuple[float, float]:
    values = volume[np.isfinite(volume)].astype(np.float64)
    if not len(values):
        return 0.0, 0.0
    low, high = np.percentile(values, [0.5, 99.5])
    return (float(low), float(high)) if low < high else (float(values.min()), float(values.max()))


def slices(
    values: np.ndarray, spacing: Sequence[float], greys: Greys, side: int, named: bool = False
) -> Picture:
    """The central slices of values[channel, z, y, x] in a row, the longest side `side` pixels.

    A single plane gives one slice.
    """
    extents = np.multiply(values.shape[1:], in_3d(tuple(spacing), min(spacing)))
    flat = values.shape[1] == 1
    pixels = np.maximum(1, np.rint(extents * side / extents[int(flat) :].max()).astype(int))
    panels = []
    for axis, name in _PLANES[: 1 if flat else 3]:
        panel = greys.picture(values.take(values.shape[axis + 1] // 2, axis + 1))
        height, width = map(int, np.delete(pixels, axis))
        # Enlarging must not smooth: that would pass for the filter's work.
        how = Image.Resampling.NEAREST if width >= panel.width else Image.Resampling.BOX
        panel = panel.resize((width, height), how)
        if named and not flat:
            ImageDraw.Draw(panel).text(
                (4, 1), name, PAPER, ImageFont.load_default(13), stroke_width=2, stroke_fill=INK
            )
        panels.append(panel)
    return beside(panels, gap=3)


def text(words: str, size: int = 14, colour: Colour = INK) -> Picture:
    """A picture of one line of text, as high as any other of its font size."""
    font = ImageFont.load_default(size)
    # The font's hyphens touch, and the two that begin a flag would read as one dash.
    pieces = re.split("(?<=-)(?=-)", words)
    lefts = [0, *np.cumsum([round(font.getlength(piece)) + 2 for piece in pieces]).tolist()]
    picture = Image.new("RGB", (lefts.pop(), round(1.3 * size)), PAPER)
    for left, piece in zip(lefts, pieces, strict=True):
        ImageDraw.Draw(picture).text((left, 0), piece, colour, font)
    return picture


def beside(pictures: Sequence[Picture], gap: int = 10) -> Picture:
    width = sum(picture.width + gap for picture in pictures) - gap
    result = Image.new("RGB", (width, max(picture.height for picture in pictures)), PAPER)
    left = 0
    for picture in pictures:
        result.paste(picture, (left, 0))
        left += picture.width + gap
    return result


def stacked(pictures: Sequence[Picture], gap: int = 3) -> Picture:
    turned = [picture.transpose(Image.Transpose.TRANSPOSE) for picture in pictures]
    return beside(turned, gap).transpose(Image.Transpose.TRANSPOSE)


def framed(picture: Picture, margin: int, colour: Colour = PAPER, least_width: int = 0) -> Picture:
    size = max(picture.width, least_width) + 2 * margin, picture.height + 2 * margin
    result = Image.new("RGB", size, colour)
    result.paste(picture, (margin, margin))
    return result


def before_and_after(before: np.ndarray, after: np.ndarray, spacing: Sequence[float]) -> Picture:
    """Orthogonal slices of two arrays (z, y, x) or (y, x), at true aspect and in the same greys."""
    volumes = [np.asarray(each).reshape(1, -1, *each.shape[-2:]) for each in (before, after)]
    greys = Greys.spanning(*volumes)
    halves = [
        stacked([text(name, 18), slices(volume, spacing, greys, 288, named=True)])
        for name, volume in zip(("Before", "After"), volumes, strict=True)
    ]
    return framed(beside(halves) if volumes[0].shape[1] == 1 else stacked(halves, gap=10), 10)
