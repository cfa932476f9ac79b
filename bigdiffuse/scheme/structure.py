"""The structure tensor of a box, streamed plane by plane through small ring buffers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.kernels import gaussians, gradients
from bigdiffuse.kernels.layout import (
    BATCH,
    COMPONENTS,
    GRADIENT_ROWS,
    LANES,
    plane_stride,
    whole_segments,
)
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.strips import strips
from bigdiffuse.scheme.workspace import Workspace

# A box, and its tensors[z, y, component, x] with rows padded to whole segments.
Batches = Iterator[tuple[Box, np.ndarray]]


def structure_tensors(patch: Patch, box: Box, setup: Setup, space: Workspace) -> Batches:
    """S, of the values times `setup.values.scale`. A batch lasts until the next is asked for.

    The patch must reach the filters' radius beyond the box, or to the image's border.
    """
    channels = range(0, setup.channels * GRADIENT_ROWS, GRADIENT_ROWS)
    products = [[(c + a, c + b) for c in channels] for a, b in COMPONENTS[setup.dimension]]
    return _smoothed(patch, box, setup, products, space)


def traces(patch: Patch, box: Box, setup: Setup, space: Workspace) -> Batches:
    """The trace of S alone, for a sixth of the smoothing."""
    channels = range(0, setup.channels * GRADIENT_ROWS, GRADIENT_ROWS)
    squares = [(c + a, c + a) for c in channels for a in range(3 - setup.dimension, 3)]
    return _smoothed(patch, box, setup, [squares], space)


def _smoothed(patch: Patch, box: Box, setup: Setup, products: list, space: Workspace) -> Batches:
    needed = box.grown(setup.filters.radius) & setup.image
    if needed & patch.box != needed and not patch.ends_at_faces:
        # The filters would take the patch's face for the image's border, and leave a seam.
        raise AssertionError(f"{box} needs the halo {needed}, but has {patch.box}")
    if setup.values.masked:
        validity = setup.channels * GRADIENT_ROWS + 3
        products = [*products, [(validity, validity)] + [(-1, -1)] * (len(products[0]) - 1)]
    pairs = np.array(products)
    for strip in strips(box, setup.filters):
        for batch, sums in _smoothed_strip(patch, strip, setup, pairs, space):
            if not setup.values.masked:
                yield batch, sums
                continue
            depth, height, components, width = sums.shape
            means = space.array("means", (depth, height, components - 1, width))
            gaussians.divide_by_weight(means, sums, setup.whole_weight)
            yield batch, means


def _clamped(inner: Box, outer: Box, axis: int, radius: int) -> np.ndarray:
    """Indices into `outer` for `inner` and a radius around it, repeating the border."""
    wanted = np.arange(inner.start[axis] - radius, inner.stop[axis] + radius)
    return np.clip(wanted - outer.start[axis], 0, outer.shape[axis] - 1)


def _smoothed_strip(
    patch: Patch, strip: Box, setup: Setup, pairs: np.ndarray, space: Workspace
) -> Batches:
    feature, (rz, ry, rx) = setup.filters.feature, setup.filters.feature_radius
    region = strip.grown((rz, ry, rx)) & patch.box
    height, width = strip.shape[1], whole_segments(strip.shape[2])
    left, columns = strip.start[2] - rx, whole_segments(width + 2 * rx)
    source = _Source(patch, region, left, columns, setup, space)

    planes, rows = _clamped(strip, region, 0, rz), _clamped(strip, region, 1, ry)
    plane_slots, row_slots = (min(region.shape[a], 2 * r + BATCH) for a, r in enumerate((rz, ry)))
    products = gaussians.Products(
        pairs,
        (int(region.start[2] - left), int(region.stop[2] - left)),
        rows,
        rows % row_slots * width,
        feature[1],
        feature[2],
        setup.filters.short_kernel,
        space.array("row", [columns + LANES]),
        space.array("smoothed rows", (len(pairs), row_slots, width)),
        space.array("products", (len(pairs), plane_slots, plane_stride(height * width))),
    )
    z_taps = planes % plane_slots * products.result.shape[2]

    # Between kernels, Python runs from a cold cache. So the loop does no more than it must.
    (z, *corner), (end, *far_corner), filled = strip.start, strip.stop, 0
    last_needed = planes[2 * rz :].tolist()
    tensors = space.array("tensors", (min(BATCH, end - z), height, len(pairs), width))
    for first in range(0, end - z, BATCH):
        stop = min(first + BATCH, end - z)
        needed = last_needed[stop - 1] + 1
        for start in range(filled, needed, BATCH):
            filled = min(start + BATCH, needed)
            source.load_for(filled - 1)
            gaussians.smooth_products(products, source.gradient, (start, filled), height)
        sums = tensors[: stop - first]
        gaussians.smooth_across_planes(sums, products.result, z_taps[first:], feature[0])
        yield Box((z + first, *corner), (z + stop, *far_corner)), sums


class _Source:
    """The values behind the gradient of a region, whose rows start at column `left`."""

    def __init__(
        self, patch: Patch, region: Box, left: int, columns: int, setup: Setup, space: Workspace
    ) -> None:
        filters, self._offset, self._scale = setup.filters, setup.offset, setup.values.scale
        rz, ry, rx = filters.gradient_radius
        box = region.grown((rz, ry, rx)) & patch.box
        self._channels = [_flat(channel) for channel in patch[box][: setup.channels]]
        self._columns = int(box.start[2] - left + rx), int(box.stop[2] - left + rx)
        planes, rows = _clamped(region, box, 0, rz), _clamped(region, box, 1, ry)
        self._last_needed, self._loaded = planes[2 * rz :].tolist(), 0

        # The validity of a masked image is filtered like one more channel.
        count = setup.channels + setup.values.masked
        height, stride = box.shape[1], whole_segments(columns + 2 * rx)
        plane_slots, row_slots = min(box.shape[0], 2 * rz + BATCH), min(height, 2 * ry + 1)
        self.gradient = gradients.Gradient(
            space.array("inputs", (count, plane_slots, height, stride)),
            planes % plane_slots * height * stride,
            rows,
            rows % row_slots * 2 * stride,
            filters.noise,
            filters.derivative,
            space.array("filtered along z", (count, row_slots, 2, stride)),
            space.array("filtered along y", (3, stride)),
            space.array("gradients", (count, GRADIENT_ROWS, columns)),
            setup.values.masked,
            setup.whole_weight,
        )

    def load_for(self, plane: int) -> None:
        """Load what this plane of the region needs. That of the batch before it stays."""
        inputs, masked = self.gradient.inputs, self.gradient.masked
        new = self._loaded, self._last_needed[plane] + 1
        for ring, (flat, strides) in zip(inputs, self._channels, strict=False):
            gradients.normalise_planes(
                ring, new, flat, strides, self._columns, self._offset, self._scale
            )
            for z in range(*new) if masked else ():
                gradients.split_validity(ring[z % len(ring)], inputs[-1, z % len(ring)])
        self._loaded = new[1]


def _flat(values: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """The memory that values[z, y, x] spans, with the strides of a plane and a row.

    Only with this does the compiler know that rows are contiguous.
    """
    size = values.itemsize
    if values.strides[2] != size or any(n < 0 or n % size for n in values.strides):
        values = values.copy()
    plane, row = values.strides[0] // size, values.strides[1] // size
    depth, height, width = values.shape
    span = (depth - 1) * plane + (height - 1) * row + width
    return np.lib.stride_tricks.as_strided(values, [span], [size], writeable=False), (plane, row)
