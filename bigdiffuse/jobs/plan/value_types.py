"""Whether the output's type can hold the result, judged on a sample of the input."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from bigdiffuse.boxes import Box
from bigdiffuse.clusters import usable_memory
from bigdiffuse.errors import InputError
from bigdiffuse.formats import convert, release_cache, sample_boxes
from bigdiffuse.jobs.plan.series import Series

_BOXES, _FEWEST_BOXES = 12, 3
# In voxels. Gaussians stand in for a gentle filter and a strong one.
_WIDTHS = (1.0, 3.0)
# The share of the total by which rounding may change it.
_MOST_DRIFT = 0.01
# Rounding moves a mean by half a step at most, which is less than that share of this.
_BRIGHT = 0.5 / _MOST_DRIFT
# Shares of the voxels that are clipped.
_NOTABLE, _RUINOUS = 0.001, 0.9


@dataclass(frozen=True)
class ValueSample:
    series: Series

    @cached_property
    def channels(self) -> list[list[np.ndarray]]:
        """Boxes [z, y, x] of each channel, with NaN at the voxels that are not filtered."""
        series, voxels = self.series, self.series.volume.voxels
        if 4 * series.image(0, voxels.dtype).values.chunk_bytes > usable_memory():
            # Only a worker may have the memory to decode it.
            return []
        found: list[list[np.ndarray]] = [[] for _ in range(voxels.shape[1])]
        count = max(_FEWEST_BOXES, _BOXES // len(found))
        for box in sample_boxes(voxels.shape, voxels.chunks[2], count):
            for group in range(series.groups):
                image = series.image(box.start[0] * series.groups + group, voxels.dtype)
                values = image.marked.read(Box(box.start[2:], box.stop[2:]))
                for channel, each in enumerate(values, group * series.channels):
                    found[channel] += [each.copy()] if np.isfinite(each).any() else []
        release_cache()
        return [boxes for boxes in found if boxes]

    def check_range(self, dtype: np.dtype, mapped: Any = None) -> tuple[str, ...]:
        """Refuse a type in which nothing of the values would be left. Returns lesser doubts."""
        if mapped:
            return self._check_mapped(dtype, mapped)
        if np.can_cast(self.series.volume.voxels.dtype, dtype) or not self.channels:
            return ()
        values = self._valid()
        low, high = convert(np.array([-np.inf, np.inf]), dtype).astype(np.float64)
        clipped = np.mean((values < low - 0.5) | (values > high + 0.5))
        found = f"the input's values lie from about {values.min():.4g} to {values.max():.4g}"
        remedy = "Remove output.dtype, choose float32, or rescale them with output.range: auto."
        if clipped > _RUINOUS or _collapses(values, dtype):
            raise InputError(
                f"output.dtype is {dtype}, but {found}. They are not rescaled, only rounded and "
                f"clipped to {low:g} to {high:g}, which would leave next to nothing. {remedy}"
            )
        if clipped > _NOTABLE:
            return (f"About {clipped:.1%} of the voxels are clipped to {dtype}: {found}. {remedy}",)
        return ()

    def _valid(self) -> np.ndarray:
        valid = [box[np.isfinite(box)] for boxes in self.channels for box in boxes]
        return np.concatenate(valid).astype(np.float64)

    def _check_mapped(self, dtype: np.dtype, ends: Any) -> tuple[str, ...]:
        """The run itself tells how much an `output.range` has clipped of the filtered values."""
        if dtype.kind not in "iu":
            raise InputError(
                f"output.range maps values onto an integer type, but the output is {dtype}. "
                "Set output.dtype: uint8 or uint16."
            )
        if ends != "auto" and self.channels:
            low, high = (values := self._valid()).min(), values.max()
            if high < ends[0] or low > ends[1]:
                raise InputError(
                    f"output.range is {ends[0]:g} to {ends[1]:g}, but the input's values lie from "
                    f"about {low:.4g} to {high:.4g}, so all would be clipped. Correct it, or "
                    "use auto."
                )
        return ()

    @cached_property
    def rounding_drift(self) -> float:
        """The share by which rounding a result to integers would change a channel's total.

        It is 0 if that does not matter.
        """
        if all(p.time == 0 for p in self.series.parameters):
            return 0.0
        drift = max(map(_drift, self.channels), default=0.0)
        return drift if drift > _MOST_DRIFT else 0.0


def _collapses(values: np.ndarray, dtype: np.dtype) -> bool:
    """Whether values that differ become all but the same."""
    if not (span := np.ptp(values)):
        return False
    if dtype.kind in "iu" and span <= 1 and (values != np.rint(values)).any():
        return True
    stored = convert(values, dtype).astype(np.float64)
    before, after = (np.ptp(np.quantile(each, [0.005, 0.995])) for each in (values, stored))
    # A few bright objects on a faint background are what matters, and they survive.
    return not np.ptp(stored) or bool(before and not after and stored.std() < values.std() / 2)


def _drift(boxes: list[np.ndarray]) -> float:
    # A camera's offset is no signal.
    floor = min(float(np.nanmin(box)) for box in boxes)
    count = sum(np.isfinite(box).sum() for box in boxes)
    total = sum(np.nansum(box - floor, dtype=np.float64) for box in boxes)
    if not 0 < total < _BRIGHT * count or not _is_grainy(boxes):
        return 0.0
    changes = (sum(_rounding(box, floor, width) for box in boxes) for width in _WIDTHS)
    return float(max(map(abs, changes)) / total)


def _rounding(box: np.ndarray, floor: float, width: float) -> float:
    """What rounding adds to the sum of the smoothed box."""
    valid = np.isfinite(box)
    # Above a whole number, so that float32 keeps the fractions.
    smooth = ndimage.gaussian_filter(np.where(valid, box - np.floor(floor), 0).astype("f4"), width)
    smooth = smooth[valid]
    if not valid.all():
        smooth /= ndimage.gaussian_filter(valid.astype("f4"), width)[valid]
    return float(np.sum(np.rint(smooth) - smooth, dtype=np.float64))


def _is_grainy(boxes: list[np.ndarray]) -> bool:
    """Tell counts from flat shapes, such as labels, whose edges the filter keeps.

    Across shapes, the mean squared difference doubles with the distance. In noise it stays.
    """
    near, far = (
        sum(np.nansum(np.square(b[..., lag : b.shape[-1] - 2 + lag] - b[..., :-2])) for b in boxes)
        for lag in (1, 2)
    )
    return bool(far < 1.75 * near)
