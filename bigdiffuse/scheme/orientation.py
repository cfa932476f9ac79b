"""The orientation maps of one block."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.kernels import layout
from bigdiffuse.kernels import orientation as kernels
from bigdiffuse.scheme.maps import Maps
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.structure import structure_tensors
from bigdiffuse.scheme.tallies import SUMS, Tally
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.scheme.workspace import Workspace

# The row after each map's last. A 2D vector leaves out its first, which is that of z.
_ENDS = {
    "direction": layout.DIRECTION + 3,
    "normal": layout.NORMAL + 3,
    "eigenvalues": layout.EIGENVALUES + 3,
    "colour": layout.COLOUR + 3,
    "linearity": layout.LINEARITY + 1,
    "planarity": layout.PLANARITY + 1,
    "anisotropy": layout.ANISOTROPY + 1,
}
# So that the maps stay in cache until they are copied out.
_PIECE_VOXELS = 12_000


@dataclass(frozen=True)
class Orienting:
    setup: Setup
    maps: Maps
    # Where the root of S's trace is smaller, voxels are background, and get no direction.
    least_gradient: float = 0.0

    def needed(self, core: Box) -> Box:
        """The core with its halo."""
        return core.grown(self.setup.tensor_radius) & self.setup.image

    def blocks(
        self,
        wanted: Mapping[str, tuple[Sequence[str], np.dtype]],
        patch: Patch,
        core: Box,
        space: Workspace,
        tally: Tally | None = None,
    ) -> dict[str, np.ndarray]:
        """The core's values for each result, given the maps that are its channels and its type."""
        box, made, parts = self.maps.thinned(core), {}, dict[str, np.ndarray]()
        for result, (names, dtype) in wanted.items():
            made[result] = np.empty((self.maps.channels(names), *box.shape), dtype)
            parts |= self.maps.split(names, made[result])
        self.fill({n: Patch(part, box) for n, part in parts.items()}, patch, core, space, tally)
        return made

    def fill(
        self,
        results: Mapping[str, Patch],
        patch: Patch,
        core: Box,
        space: Workspace,
        tally: Tally | None = None,
    ) -> None:
        """Fill in the core's part of maps that share a box, and tally all its voxels."""
        setup = self.setup
        if setup.range is None:
            setup = replace(setup, range=ValueRange.of(patch[self.needed(core)]))
        if setup.values.is_flat:
            for result in results.values():
                result[self.maps.thinned(core)][:] = 0
            return
        for batch, tensors in structure_tensors(patch, core, setup, space):
            # A tensor of 0 has no direction.
            tensors[..., batch.shape[2] :] = 0
            if setup.values.masked:
                invalid = np.isnan(patch[batch][0])[:, :, None]
                np.copyto(tensors[..., : batch.shape[2]], 0, where=invalid)
            if self.least_gradient:
                traces = tensors[:, :, : setup.dimension].sum(axis=2, keepdims=True)
                least = np.float64(self.least_gradient * setup.gain)
                np.copyto(tensors, 0, where=np.sqrt(traces) < least)
            for plane in batch.split(0, batch.shape[0]):
                for piece in plane.split(1, -(-plane.size // _PIECE_VOXELS)):
                    if tally or self.maps.thinned(piece).size:
                        rows = self._rows(
                            tensors[piece.relative_to(batch).slices[:2]], space, tally
                        )
                        self._copy_out(results, rows, piece, setup)

    def _rows(self, tensors: np.ndarray, space: Workspace, tally: Tally | None) -> np.ndarray:
        depth, height, _, width = tensors.shape
        rows = space.array("maps", (depth, height, layout.MAP_ROWS, width))
        (kernels.maps_2d if self.maps.dimension == 2 else kernels.maps_3d)(rows, tensors)
        if tally:
            sums = space.array("moments", [tally.moments.size * layout.LANES])
            kernels.tally(tally.histograms, tally.moments, rows, space.array("bins", [width]), sums)
        return rows

    def _copy_out(
        self, results: Mapping[str, Patch], rows: np.ndarray, piece: Box, setup: Setup
    ) -> None:
        sides = zip(piece.start, piece.shape, self.maps.stride, strict=True)
        kept = rows.transpose(2, 0, 1, 3)[:, *(slice(-a % step, n, step) for a, n, step in sides)]
        box, slices = self.maps.thinned(piece), None
        for name, result in results.items():
            slices = slices or box.relative_to(result.box).slices
            target = result.values[:, *slices]
            own = kept[_ENDS[name] - len(target) : _ENDS[name]]
            if name == "eigenvalues":
                _in_the_images_units(target, own, setup)
            else:
                np.copyto(target, own, casting="unsafe")


@dataclass(frozen=True)
class MapSweep:
    """Gives a block's results, and under `SUMS` the tally of its directions."""

    orienting: Orienting
    # For each result: the maps that are its channels, and its type.
    wanted: Mapping[str, tuple[Sequence[str], np.dtype]]

    def __call__(self, patch: Patch, core: Box, space: Workspace) -> dict[str, np.ndarray]:
        tally = Tally.empty(self.orienting.maps.dimension)
        return self.orienting.blocks(self.wanted, patch, core, space, tally) | {SUMS: tally.sums}


def _in_the_images_units(result: np.ndarray, eigenvalues: np.ndarray, setup: Setup) -> None:
    factor = 1 / setup.checked_tensor_unit(None)
    is_single = result.dtype == np.float32 and 1e-37 < factor < 1e37
    try:
        with np.errstate(over="raise", under="ignore"):
            np.multiply(eigenvalues, (np.float32 if is_single else np.float64)(factor), out=result)
    except FloatingPointError:
        raise InputError(
            f"The eigenvalues of values from {setup.values.low:g} to {setup.values.high:g} "
            f"overflow {result.dtype}. Mask extreme values, use float64, or leave that map out."
        ) from None
