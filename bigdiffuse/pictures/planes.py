"""Orthogonal slices before and after a filter, with a pixel for each voxel."""

from __future__ import annotations

import io
import math
from dataclasses import dataclass

import numpy as np
import PIL.Image
from scipy import ndimage

from bigdiffuse.boxes import Box, Index
from bigdiffuse.pictures.panels import MASKED, Greys, Picture, beside
from bigdiffuse.pictures.regions import interesting_region
from bigdiffuse.pictures.rulers import Ruler
from bigdiffuse.scheme.filters import in_3d
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.tuning.effect import Effect
from bigdiffuse.tuning.read_budget import ReadBudget, middle_of
from bigdiffuse.tuning.sample import Sample, varies

# Of all the page's slices together. Noise does not compress, so each takes about a byte.
_MOST_PIXELS = 2_400_000
# A screen shows no more side by side, and shrinking would smooth as a filter does.
_LONGEST_SIDE = 512
# In widths of a column.
_TALLEST = 1.4
_THUMBNAIL = 128
_CLOSE_UP_DEPTH, _CLOSE_UP_SIDE = 16, 64


@dataclass(frozen=True)
class Plane:
    name: str
    where: str
    # PNG files. Without the input there is only `after`.
    before: bytes | None
    after: bytes
    removed: bytes | None
    # In finest voxel sides.
    width: float
    height: float
    bar: float
    bar_label: str


@dataclass(frozen=True)
class Slices:
    planes: list[Plane]
    greys: Greys
    removed_greys: Greys | None
    has_gaps: bool
    is_cropped: bool
    thumbnail: bytes

    @property
    def longest(self) -> float:
        """The length that fills a column, so that all planes have one scale."""
        return max(max(plane.width, plane.height / _TALLEST) for plane in self.planes)


@dataclass(frozen=True)
class CloseUp:
    """One small slice, in greys of its own."""

    title: str
    plane: Plane
    greys: Greys


@dataclass(frozen=True)
class _Cut:
    axis: int
    box: Box
    # values[channel, row, column]
    before: np.ndarray | None
    after: np.ndarray

    @property
    def axes(self) -> list[int]:
        """The volume's axes along the slice's rows and columns."""
        return [axis for axis in range(3) if axis != self.axis]

    def size(self, ruler: Ruler) -> tuple[float, float]:
        height, width = (self.box.shape[a] * in_3d(ruler.relative, 1.0)[a] for a in self.axes)
        return width, height


def draw_planes(
    before: Image | None,
    after: Image,
    effect: Effect,
    ruler: Ruler,
    budget: ReadBudget,
    share: float,
) -> Slices:
    """`share` is that of the page's pixels."""
    shape = after.shape
    axes = (0,) if shape[0] == 1 else (0, 1, 2)
    side = min(_LONGEST_SIDE, math.isqrt(int(_MOST_PIXELS * share / (3 * len(axes)))))
    sides = tuple(max(8, round(side / h)) for h in in_3d(ruler.relative, 1.0))
    centre, each = _centre(before or after, effect.sample, ruler), budget.part(1 / len(axes))
    boxes = [each.box_around(centre, (*sides[:a], 1, *sides[a + 1 :]), shape) for a in axes]
    cuts = [_cut(before, after, axis, box) for axis, box in zip(axes, boxes, strict=True)]
    greys, removed = _greys(cuts)
    return Slices(
        [_plane(cut, greys, removed, ruler) for cut in cuts],
        greys,
        removed,
        has_gaps=any(np.isnan(cut.after).any() for cut in cuts),
        is_cropped=any(cut.box.shape[a] < shape[a] for cut in cuts for a in cut.axes),
        thumbnail=_thumbnail(cuts[0], greys, ruler),
    )


def draw_close_up(
    title: str,
    images: tuple[Image, Image],
    place: Box,
    ruler: Ruler,
    budget: ReadBudget,
    share: float,
) -> CloseUp:
    """The slice near the middle of a place from which the largest shape was removed."""
    before, after = images
    side = min(_CLOSE_UP_SIDE, math.isqrt(int(_MOST_PIXELS * share / 24)))
    centre = tuple((a + b) // 2 for a, b in zip(place.start, place.stop, strict=True))
    sides = min(_CLOSE_UP_DEPTH, place.shape[0]), side, side
    box = budget.box_around(centre, sides, after.shape)
    values, result = before.read(box), after.read(box)
    shapes = np.abs(ndimage.gaussian_filter(np.nan_to_num(values - result), (0, 0, 1, 1)))
    z = int(shapes.max(axis=(0, 2, 3)).argmax())
    layer = box.with_range(0, box.start[0] + z, box.start[0] + z + 1)
    cut = _Cut(0, layer, values[:, z], np.where(np.isnan(values[:, z]), np.nan, result[:, z]))
    greys, removed = _greys([cut])
    return CloseUp(title, _plane(cut, greys, removed, ruler), greys)


def _centre(image: Image, sample: Sample, ruler: Ruler) -> Index:
    """The voxel through which the slices pass: the middle, unless there is nothing to see."""
    middle = middle_of(image.shape)
    near = Box(middle, tuple(at + 1 for at in middle)).grown((0, 16, 16))
    if not sample.boxes or varies(image.read(near & Box.of_shape(image.shape))):
        return middle
    region = interesting_region(sample, image.shape, checked_parameters(len(ruler.spacing)))
    # The region is moved to lie inside the image, and its own middle may be empty too.
    patch = max(sample.boxes, key=lambda box: (box & region).size)
    values = sample.patches[sample.boxes.index(patch)][0]
    valid = np.argwhere(np.isfinite(values)) if np.isfinite(values).any() else np.zeros((1, 3))
    central = valid[np.abs(valid - valid.mean(axis=0)).sum(axis=1).argmin()]
    return tuple(int(start + offset) for start, offset in zip(patch.start, central, strict=True))


def _cut(before: Image | None, after: Image, axis: int, box: Box) -> _Cut:
    result = after.read(box).squeeze(axis + 1)
    if before is None:
        return _Cut(axis, box, None, result)
    values = before.read(box).squeeze(axis + 1)
    return _Cut(axis, box, values, np.where(np.isnan(values), np.nan, result))


def _greys(cuts: list[_Cut]) -> tuple[Greys, Greys | None]:
    after = np.concatenate([cut.after.ravel() for cut in cuts])
    if not (parts := [cut.before.ravel() for cut in cuts if cut.before is not None]):
        return Greys.spanning(after), None
    before = np.concatenate(parts)
    return Greys.spanning(before, after), Greys.around_zero(before - after)


def _plane(cut: _Cut, greys: Greys, removed: Greys | None, ruler: Ruler) -> Plane:
    (width, height), box = cut.size(ruler), cut.box
    where = [f"{'zyx'[a]} {box.start[a]}:{box.stop[a]}" for a in reversed(cut.axes)]
    at = [f"{'zyx'[cut.axis]} = {box.start[cut.axis]}"] if len(ruler.spacing) == 3 else []
    return Plane(
        "".join("zyx"[axis] for axis in reversed(cut.axes)),
        ", ".join([*at, f"{where[0]} across", f"{where[1]} down"]),
        None if cut.before is None else _png(greys, cut.before),
        _png(greys, cut.after),
        _png(removed, cut.before - cut.after) if removed and cut.before is not None else None,
        width,
        height,
        *ruler.bar(width / 3),
    )


def _png(greys: Greys, plane: np.ndarray) -> bytes:
    picture = greys.picture(plane)
    if len(plane) == 1:
        # A palette takes a third of the bytes. Its last entry is for gaps, in place of white.
        levels = np.where(np.isfinite(plane[0]), np.minimum(np.asarray(picture)[..., 0], 254), 255)
        picture = PIL.Image.fromarray(levels.astype(np.uint8))
        picture.putpalette([*(level for level in range(255) for _ in "rgb"), *MASKED])
    return _encoded(picture)


def _thumbnail(cut: _Cut, greys: Greys, ruler: Ruler) -> bytes:
    """A small PNG of before and after, cut from the middle: shrinking would hide the noise."""
    shape, spacing = cut.after.shape[1:], ruler.relative[-2:]
    sides = [min(n, max(1, round(_THUMBNAIL / h))) for n, h in zip(shape, spacing, strict=True)]
    crop = [slice((n - s) // 2, (n + s) // 2) for n, s in zip(shape, sides, strict=True)]
    height, width = (max(1, round(s * h)) for s, h in zip(sides, spacing, strict=True))
    pictures = [
        greys.picture(values[:, *crop]).resize((width, height), PIL.Image.Resampling.NEAREST)
        for values in (cut.before, cut.after)
        if values is not None
    ]
    return _encoded(beside(pictures, gap=2).quantize(64))


def _encoded(picture: Picture) -> bytes:
    file = io.BytesIO()
    picture.save(file, "png")
    return file.getvalue()
