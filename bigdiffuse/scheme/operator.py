"""The diffusion operator on a box, and the values that it steps.

Stencil weights are float32, and one under 2.4e-7 of the tensor's trace is dropped. It carried that
share times its offset's squared length: 2e-5 at 10 voxels, and 4% at 400.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.kernels import stencils, steps
from bigdiffuse.kernels.flows import Corners, Ring
from bigdiffuse.kernels.layout import (
    BUNDLE,
    COMPONENTS,
    LANES,
    LONGEST_OFFSET,
    NEIGHBOURS,
    OFFSET_BITS,
    PARITY_SLOTS,
    plane_stride,
    whole_segments,
)
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.local_threshold import LocalThreshold
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.tensors import diffusion_tensors
from bigdiffuse.scheme.workspace import Workspace

# Offsets are proven to stay below 2 sqrt(3) times the anisotropy, which this keeps in range.
_SAFE_ANISOTROPY = LONGEST_OFFSET / (2 * math.sqrt(3))
# The terms of a Chebyshev series are waves, which can focus to many times the range.
_SERIES_HEADROOM = 1000


class OutOfRoom(Exception):
    """The stencils vary so much that their bundles do not fit. A smaller box will do."""


class Field(Patch):
    """A patch with rows of whole segments, and a segment of padding before and after."""

    padded: np.ndarray

    def __init__(self, box: Box, channels: int, dtype: np.dtype, space: Workspace, name: str):
        depth, height, width = *box.shape[:2], whole_segments(box.shape[2])
        padded = space.array(
            name, [channels * depth * plane_stride(height * width) + 2 * LANES], dtype
        )
        planes = padded[LANES:-LANES].reshape(channels, depth, -1)
        super().__init__(planes[..., : height * width].reshape(channels, depth, height, width), box)
        object.__setattr__(self, "padded", padded)
        # No edge reaches the padding, but stray subnormal numbers there would slow the lanes.
        self.values[..., box.shape[2] :] = planes[..., height * width :] = 0
        padded[:LANES] = padded[-LANES:] = 0

    @property
    def strides(self) -> tuple[int, int]:
        """The strides from one plane to the next, and from one row to the next."""
        _, _, height, width = self.values.shape
        return plane_stride(height * width), width


class Operator:
    """The edges between the voxels of a box. Threads may work on different parts at once."""

    def __init__(self, box: Box, setup: Setup, bundles: int, space: Workspace) -> None:
        self.box, self.setup = box, setup
        segments = (*box.shape[:2], whole_segments(box.shape[2]) // LANES)
        self.edges = stencils.Edges(
            space.array("conductances", (*segments, PARITY_SLOTS[setup.dimension], LANES)),
            space.array("near", (*segments, NEIGHBOURS[setup.dimension]), np.uint16),
            space.array("spans", segments, np.int64),
            space.array("bundles", [bundles], BUNDLE),
        )

    def build(
        self,
        part: Box,
        room: range,
        source: Patch,
        field: Field,
        trace: float | None,
        local: LocalThreshold | None,
        space: Workspace,
    ) -> Survey:
        """Build the edges that `part` owns, with its bundles in `room`.

        The tensors come from `source`. `field`, on the operator's box, tells the valid voxels.
        """
        setup, p = self.setup, self.setup.parameters
        h = setup.spacing
        metric = np.array([1 / (h[a] * h[b]) for a, b in COMPONENTS[setup.dimension]], np.float32)
        validity = field.padded, self.box.shape, field.strides, setup.values.masked
        named = isinstance(p.method, str) and not setup.linear
        verify = not named or max(h) / math.sqrt(p.alpha) > _SAFE_ANISOTROPY
        heaviest = np.zeros((3, 1 << OFFSET_BITS), np.float32)
        slots = space.array("weights", [8 * LANES]), space.array("offsets", [8 * LANES], np.int32)
        slots[1][:] = 0
        free = room.start
        for batch, tensors in diffusion_tensors(source, part, setup, trace, space, local):
            corner = batch.relative_to(self.box).start
            free = stencils.build_stencils(
                self.edges,
                free,
                room.stop,
                tensors,
                corner,
                metric,
                validity,
                verify,
                heaviest,
                slots,
            )
            if free == stencils.OUT_OF_ROOM:
                raise OutOfRoom
            if free == stencils.TOO_ANISOTROPIC:
                break
        if free == stencils.TOO_ANISOTROPIC or heaviest[:, LONGEST_OFFSET + 1 :].any():
            raise InputError(
                f"A diffusion tensor is too anisotropic: its stencil exceeds {LONGEST_OFFSET} "
                "voxels. Keep its smallest eigenvalue above 1e-4 of its largest, and higher "
                "for unequal spacing."
            )
        # Edges between direct neighbours are taken for granted, and not weighed.
        heaviest[:, :2] = 0
        lengths = [max(len(np.trim_zeros(axis, "b")), 2) for axis in heaviest]
        lengths[0] = lengths[0] if setup.dimension == 3 else 1
        return Survey(0.0, [axis[:n].tolist() for axis, n in zip(heaviest, lengths, strict=True)])

    def diagonals(
        self,
        built: Box,
        targets: Box,
        core: Box,
        radius: Sequence[int],
        result: Field | None,
        space: Workspace,
    ) -> tuple[float, float]:
        """The largest diagonal in the core, and among the targets. `result` gets all of those."""
        owners = targets.grown(radius) & built
        ring = self._ring(owners, radius, np.dtype(np.float32), space)
        planes = np.empty((0, 0), np.float32)
        if result:
            planes = result.padded[LANES:-LANES].reshape(self.box.shape[0], -1)
        boxes = self._rows(owners), self._corners(targets)
        inside, anywhere = steps.diagonals(planes, self.edges, boxes, self._corners(core), ring)
        headroom = _SERIES_HEADROOM if self.setup.parameters.is_chebyshev else 1
        self.setup.values.check_flow_fits(anywhere, self.setup.dtype, headroom)
        return inside, anywhere

    def step(
        self,
        result: Field,
        field: Field,
        dt: float,
        owners: Box,
        targets: Box,
        radius: Sequence[int],
        space: Workspace,
        diagonal: Field | None = None,
        term: steps.Term | None = None,
    ) -> None:
        """One step on the rows of `targets`, along the edges of `owners`, which must hold it.

        With the diagonal, edges are weakened where the step would be too long for them.
        """
        owners &= self.box
        ring = self._ring(owners, radius, field.values.dtype, space)
        boxes = self._rows(owners), self._corners(targets & self.box)
        for channel in range(self.setup.channels):
            planes = LANES + channel * self.box.shape[0] * field.strides[0], field.strides[0]
            arguments = result.padded, field.padded, planes, self.edges, boxes, ring, dt, term
            if diagonal:
                steps.limited_step(*arguments, diagonal.padded)
            else:
                steps.step(*arguments)

    def _corners(self, box: Box) -> Corners:
        local = box.relative_to(self.box)
        return tuple(map(int, local.start)), tuple(map(int, local.stop))  # type: ignore[return-value]

    def _rows(self, box: Box) -> Corners:
        return self._corners(box.with_range(2, box.start[2] // LANES * LANES, box.stop[2]))

    def _ring(self, owners: Box, radius: Sequence[int], dtype: np.dtype, space: Workspace) -> Ring:
        reached = (owners.grown(radius) & self.box).relative_to(self.box)
        planes = 2 * min(radius[0], self.box.shape[0] - 1) + 1
        plane_size = plane_stride(int(reached.shape[1]) * whole_segments(self.box.shape[2]) + LANES)
        sums = space.array("sums", [planes * plane_size + 2 * LANES], dtype)
        sums[:] = 0
        row = space.array("outflows", [whole_segments(self.box.shape[2])], dtype)
        return Ring(sums, int(reached.start[1]), plane_size, np.empty(planes, np.int64), row)
