"""The structure tensor of a box, streamed plane by plane through small ring buffers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.kernels import gaussians
from bigdiffuse.kernels.layout import COMPONENTS, plane_stride, whole_segments
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.strips import BATCH, strips
from bigdiffuse.scheme.workspace import Workspace

# A box, and its tensors[z, y, component, x] with rows padded to whole segments.
Batches = Iterator[tuple[Box, np.ndarray]]

_PLANES_PER_GRADIENT = 4


def structure_tensors(patch: Patch, box: Box, setup: Setup, space: Workspace) -> Batches:
    """S, of the values times `setup.values.scale`. A batch lasts until the next is asked for.

    The patch must reach the filters' radius beyond the box, or to the image's border.
    """
    channels = range(0, setup.channels * _PLANES_PER_GRADIENT, _PLANES_PER_GRADIENT)
    products = [[(c + a, c + b) for c in channels] for a, b in COMPONENTS[setup.dimension]]
    return _smoothed(patch, box, setup, products, space)


def traces(patch: Patch, box: Box, setup: Setup, space: Workspace) -> Batches:
    """The trace of S alone, for a sixth of the smoothing."""
    channels = range(0, setup.channels * _PLANES_PER_GRADIENT, _PLANES_PER_GRADIENT)
    squares = [(c + a, c + a) for c in channels for a in range(3 - setup.dimension, 3)]
    return _smoothed(patch, box, setup, [squares], space)


def _smoothed(patch: Patch, box: Box, setup: Setup, products: list, space: Workspace) -> Batches:
    needed = box.grown(setup.filters.radius) & setup.image
    if needed & patch.box != needed:
        # The filters would take the patch's face for the image's border, and leave a seam.
        raise AssertionError(f"{box} needs the halo {needed}, but has {patch.box}")
    if setup.values.masked:
        validity = setup.channels * _PLANES_PER_GRADIENT + 3
        products = [*products, [(validity, validity)]]
    pairs = [np.array(product) for product in products]
    for strip in strips(box, setup.filters):
        for batch, sums in _smoothed_strip(patch, strip, setup, pairs, space):
            if not setup.values.masked:
                yield batch, sums
                continue
            depth, height, components, width = sums.shape
            means = space.array("means", (depth, height, components - 1, width))
            gaussians.divide_by_weight(means, sums)
            yield batch, means


def _clamped(inner: Box, outer: Box, axis: int, radius: int) -> np.ndarray:
    """Indices into `outer` for `inner` and a radius around it, repeating the border."""
    wanted = np.arange(inner.start[axis] - radius, inner.stop[axis] + radius)
    return np.clip(wanted - outer.start[axis], 0, outer.shape[axis] - 1)


def _smoothed_strip(
    patch: Patch, strip: Box, setup: Setup, pairs: list[np.ndarray], space: Workspace
) -> Batches:
    feature, (rz, ry, rx) = setup.filters.feature, setup.filters.feature_radius
    region = strip.grown((rz, ry, rx)) & patch.box
    height, width = strip.shape[1], whole_segments(strip.shape[2])
    left, columns = strip.start[2] - rx, whole_segments(width + 2 * rx)
    gradients = _gradient_planes(patch, region, left, columns, setup, space)

    slots = min(region.shape[0], 2 * rz + BATCH)
    ring = space.array("products", (len(pairs), slots, plane_stride(height * width)))
    planes = _clamped(strip, region, 0, rz)
    z_taps = planes % slots * ring.shape[2]
    taps = _clamped(strip, region, 1, ry) * width, np.arange(2 * rx + 1)
    inside = region.start[2] - left, region.stop[2] - left
    work, row = (
        space.array("smoothed rows", (region.shape[1], width)),
        space.array("row", [columns]),
    )

    kernels = *feature[1:], setup.filters.short_kernel

    filled = 0
    for first in range(0, strip.shape[0], BATCH):
        stop = min(first + BATCH, strip.shape[0])
        while filled <= planes[stop - 1 + 2 * rz]:
            gradient = next(gradients)
            for slot, pair in zip(ring[:, filled % slots], pairs, strict=True):
                target = slot[: height * width].reshape(height, width)
                gaussians.smooth_product(target, gradient, pair, inside, taps, kernels, work, row)
            filled += 1
        sums = space.array("tensors", (stop - first, height, len(pairs), width))
        gaussians.smooth_across_planes(sums, ring, z_taps[first:], feature[0])
        yield strip.with_range(0, strip.start[0] + first, strip.start[0] + stop), sums


def _gradient_planes(
    patch: Patch, region: Box, left: int, columns: int, setup: Setup, space: Workspace
) -> Iterator[np.ndarray]:
    """For each plane of the region, gradients[channel, axis, y, x] from column `left` on."""
    filters, values = setup.filters, setup.values
    rz, ry, rx = filters.gradient_radius
    source = region.grown((rz, ry, rx)) & patch.box
    z0, y0, x0 = source.relative_to(patch.box).start
    first, stop = source.start[2] - left + rx, source.stop[2] - left + rx
    # The validity of a masked image is filtered like one more channel.
    count, slots = setup.channels + values.masked, min(source.shape[0], 2 * rz + 1)
    height, stride = source.shape[1], whole_segments(columns + 2 * rx)

    ring = space.array("inputs", (count, slots, height, stride))
    gradients = space.array("gradients", (count, _PLANES_PER_GRADIENT, region.shape[1], columns))
    buffers = space.array("filtered planes", (2, height, stride)), space.array("rows", (3, stride))
    planes = _clamped(region, source, 0, rz)
    z_taps = planes % slots * height * stride
    y_taps, x_taps = _clamped(region, source, 1, ry) * stride, np.arange(2 * rx + 1)

    filled = 0
    for z in range(region.shape[0]):
        while filled <= planes[z + 2 * rz]:
            for channel in range(setup.channels):
                target, plane = (
                    ring[channel, filled % slots],
                    patch.values[channel, z0 + filled, y0:],
                )
                gaussians.normalise_plane(
                    target, plane, x0, first, stop, values.offset, values.scale
                )
                if values.masked:
                    gaussians.split_validity(target, ring[-1, filled % slots])
            filled += 1
        taps = z_taps[z : z + 2 * rz + 1], y_taps, x_taps
        for gradient, inputs in zip(gradients, ring, strict=True):
            gaussians.gradient_plane(
                gradient, inputs, taps, filters.noise, filters.derivative, *buffers, values.masked
            )
        if values.masked:
            gaussians.mask_gradients(gradients, ring[-1, planes[z + rz] % slots], y_taps[ry] + rx)
        yield gradients
