"""An image as it was given: its own values, and what says which of them take part."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.scheme.artefacts import Artefacts, saturated_in, with_hot_voxels_treated
from bigdiffuse.scheme.padding import padding_of_box
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.values import mark_invalid, working_dtype

_PIECE_VALUES = 2**17
_NO_ARTEFACTS = Artefacts()


class Readable(Protocol):
    def read(self, box: Box) -> np.ndarray:
        """Return values[channel, z, y, x]."""


class Source(Readable, Protocol):
    @property
    def channels(self) -> int: ...

    @property
    def dtype(self) -> np.dtype: ...

    def release(self) -> None:
        """Free what reading has cached."""

    @property
    def chunk(self) -> Index:
        """The smallest box that is cheap to read."""

    @property
    def chunk_bytes(self) -> int:
        """What decoding that box takes, with any channels and time points stored in it."""


@dataclass(frozen=True)
class MarkedImage:
    """An `Image` whose invalid voxels read as NaN."""

    shape: Index
    raw: Readable
    mask: Readable | None
    no_data: float | None
    artefacts: Artefacts = _NO_ARTEFACTS

    def read(self, box: Box, check: Callable[[np.ndarray], None] = lambda _: None) -> np.ndarray:
        """The marked values of a box. `check` gets to see the values as they are stored."""
        around = box.grown(self.artefacts.margin) & Box.of_shape(self.shape)
        check(raw := self.raw.read(around))
        return Patch(self.marked(raw, around), around)[box]

    def marked(self, raw: np.ndarray, box: Box) -> np.ndarray:
        """A box's raw values, marked. Hot voxels are right only a margin from inner faces."""
        mask = self.mask.read(box)[0] if self.mask else None
        padding, saturation, hot_voxels = self.artefacts
        if padding is not None:
            mask = _without(padding_of_box(raw, padding, box, self.shape, self.raw.read), mask)
        if saturation is not None:
            mask = _without(saturated_in(raw, saturation), mask)
        marked = mark_invalid(raw, mask, self.no_data)
        return with_hot_voxels_treated(marked, hot_voxels) if hot_voxels else marked


def _without(voxels: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    return ~voxels if mask is None else np.where(voxels, False, mask)


@dataclass(frozen=True)
class Halves:
    """The mean of two halves of a scan, or with the sign -1 half their difference."""

    shape: Index
    first: Readable
    second: Readable
    sign: int
    # Where either half has this value, so has the result.
    no_data: float | None = None

    def read(self, box: Box) -> np.ndarray:
        first, second = self.first.read(box), self.second.read(box)
        result = np.multiply(first, 0.5, dtype=working_dtype(first.dtype))
        result += np.multiply(second, 0.5 * self.sign, dtype=result.dtype)
        if self.no_data is not None:
            result[(first == self.no_data) | (second == self.no_data)] = self.no_data
        return result


@dataclass(frozen=True)
class InputImage:
    """An image in its file, and the type that its result gets."""

    shape: Index
    values: Source
    mask: Source | None
    no_data: float | None
    result_dtype: np.dtype
    # Rounds and clips values to the result's type.
    convert: Callable[[np.ndarray], np.ndarray]
    artefacts: Artefacts = _NO_ARTEFACTS
    # If `convert` maps a range onto the type: how many values lie below it, above it, and anywhere.
    count_clipped: Callable[[np.ndarray], list[int]] | None = None
    # If the result is only a region, a NaN that is read need not lie in it.
    is_cropped: bool = False

    @property
    def marked(self) -> MarkedImage:
        return MarkedImage(self.shape, self.values, self.mask, self.no_data, self.artefacts)

    @property
    def may_be_masked(self) -> bool:
        has_marker = self.no_data is not None or self.artefacts.are_given
        return bool(self.mask) or has_marker or self.values.dtype.kind == "f"

    @property
    def invalid_value(self) -> float | None:
        """The one that all invalid voxels of an integer image have, if there is just one."""
        padding, saturation, hot_voxels = self.artefacts
        values = {self.no_data, padding, saturation} - {None}
        is_known = not self.mask and hot_voxels != "keep" and self.values.dtype.kind != "f"
        return values.pop() if is_known and len(values) == 1 else None

    def check_convertible(self, raw: np.ndarray) -> None:
        """Raise now if a NaN voxel, which keeps its value, has no place in the result's type."""
        if raw.dtype.kind == "f" and self.result_dtype.kind != "f" and not self.is_cropped:
            self.convert(raw.min(keepdims=True))

    def finished(self, values: np.ndarray, original: Callable[[], np.ndarray] | None) -> np.ndarray:
        """Values in the result's type. `original` gives back the invalid voxels, if any exist."""
        raw = original() if original and np.isnan(values.min()) else None
        if raw is None and values.dtype == self.result_dtype and not self.count_clipped:
            return values
        result, whole = np.empty(values.shape, self.result_dtype), Box.of_shape(values.shape)
        # In pieces, since converting makes copies.
        for piece in whole.split(1 if values.shape[1] > 1 else 2, 1 + values.size // _PIECE_VALUES):
            part = values[piece.slices]
            if raw is None:
                result[piece.slices] = self.convert(part)
                continue
            invalid, kept = np.isnan(part), self.convert(raw[piece.slices])
            result[piece.slices] = np.where(invalid, kept, self.convert(np.where(invalid, 0, part)))
        return result
