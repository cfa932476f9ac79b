"""The direction of fibres and the normal of sheets, at each voxel of an array."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bigdiffuse.api.arrays import AnyArray, ArrayImage, moved_axis, without_axis
from bigdiffuse.api.building_blocks import tensor_dtype
from bigdiffuse.api.named_axes import Images
from bigdiffuse.boxes import Box
from bigdiffuse.clusters import usable_cores
from bigdiffuse.engine.in_memory import in_parts
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.checks import step_count
from bigdiffuse.scheme.maps import MEASURES, NUMERIC_MAPS, Maps, structure_parameters
from bigdiffuse.scheme.orientation import Orienting
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.scheme.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Orientation(Mapping[str, AnyArray]):
    """The maps, as attributes and by name. Those that were not asked for are None.

    With the structure tensor's eigenvalues l1 <= l2 <= l3:

    Attributes:
        direction: (..., d), the unit eigenvector of l1, which runs along fibres.
        normal: (..., d), that of the largest eigenvalue, which crosses sheets.
        linearity: (l2 - l1) / l3, which is 1 in a perfect fibre.
        planarity: (l3 - l2) / l3, which is 1 in a perfect sheet.
        anisotropy: 1 - l1 / l3, their sum. In 2D all three are 1 - l1 / l2.
        eigenvalues: (..., d), ascending.
        colour: (..., 3), the direction as RGB bytes, as bright as the linearity.
    """

    direction: AnyArray = None
    normal: AnyArray = None
    linearity: AnyArray = None
    planarity: AnyArray = None
    anisotropy: AnyArray = None
    eigenvalues: AnyArray = None
    colour: AnyArray = None

    def __getitem__(self, name: str) -> AnyArray:
        if vars(self)[name] is None:
            raise KeyError(name)
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name, values in vars(self).items() if values is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def orientation(
    image: AnyArray,
    *,
    noise_scale: float | Sequence[float] = 0.5,
    feature_scale: float | Sequence[float] = 2.0,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | str | None = None,
    mask: AnyArray | str | None = None,
    adimensionize: bool = True,
    maps: str | Sequence[str] = NUMERIC_MAPS,
    stride: int | Sequence[int] = 1,
    threads: int | None = None,
) -> Orientation:
    """The eigenvectors and eigenvalues of `structure_tensor`, and measures of shape from those.

    Args:
        image: As for `diffuse`. Dask gives lazy maps. Each time point and channel of an xarray
            gets its own, along the same axes.
        noise_scale: The smoothing before the gradient, in the finest voxel side. About half a
            fibre's radius is right.
        feature_scale: The width over which orientation is averaged, in the same unit. It should
            span a fibre.
        spacing: The voxel size along each spatial axis, in array order.
        channel_axis: The axis of channels, or its name. They share one tensor.
        mask: False where voxels take no part. NaN and infinite ones take none either.
            "auto" leaves out padding, and background whose direction would be the noise's.
        adimensionize: False counts the scales, and the gradients, in the spacing's own unit.
        maps: The names of the maps to make. All but "colour" by default.
        stride: Keep only every so many voxels, starting with the first.
        threads: For NumPy arrays. All cores by default.

    Returns:
        The maps. Vectors are in physical space and array order, with their largest component
        positive. Every map is 0 at voxels that take no part, and where the image is flat.

    Examples:
        >>> import numpy as np, bigdiffuse
        >>> y, x = np.indices((64, 64))
        >>> maps = bigdiffuse.orientation(np.sin((3 * y - 4 * x) / 20))
        >>> [round(float(each), 2) for each in (*maps.direction[32, 32], maps.anisotropy[32, 32])]
        [0.8, 0.6, 1.0]
    """
    is_auto = isinstance(mask, str) and mask.lower() == "auto"
    images = Images(image, channel_axis, None if is_auto else mask)
    parameters = structure_parameters(
        images.dimension,
        noise_scale=noise_scale,
        feature_scale=feature_scale,
        spacing=spacing,
        adimensionize=adimensionize,
    )
    wanted = Maps.checked(images.dimension, maps, stride)
    threads = usable_cores() if threads is None else step_count("threads", threads)
    found = [_maps_of(source, parameters, wanted, threads, is_auto) for source in images.each]
    return Orientation(
        **{name: images.joined_maps([each.pop(name) for each in found]) for name in wanted.names}
    )


def _maps_of(
    source: ArrayImage, parameters: Parameters, wanted: Maps, threads: int, masks_itself: bool
) -> dict[str, AnyArray]:
    setup = Setup(parameters, source.shape, source.channels, source.dtype, None)
    orienting = Orienting(setup, wanted)
    if masks_itself:
        from bigdiffuse.tuning.background import find_background

        (background := find_background([source], parameters)).tell(is_left_out=True)
        source.treat(Artefacts(background.padding))
        orienting = replace(orienting, least_gradient=background.least_gradient)
    found = _lazily(source, orienting) if source.lazy else _in_memory(source, orienting, threads)
    return {name: _for_caller(name, found[name], source) for name in wanted.names}


def _in_memory(source: ArrayImage, orienting: Orienting, threads: int) -> dict[str, np.ndarray]:
    values, maps = np.ascontiguousarray(source.marked(), source.dtype), orienting.maps
    setup = replace(orienting.setup, range=ValueRange.of(values))
    dtypes: dict[str, Any] = {"eigenvalues": tensor_dtype(setup, source), "colour": np.uint8}
    shape = maps.thinned_shape(source.shape)
    results = {
        name: np.empty((maps.channels([name]), *shape), dtypes.get(name, source.result_dtype))
        for name in maps.names
    }
    patches = {name: Patch.whole(result) for name, result in results.items()}
    fill = partial(replace(orienting, setup=setup).fill, patches, Patch.whole(values))
    in_parts(lambda part: fill(part, Workspace()), setup.image, threads)
    return results


def _lazily(source: ArrayImage, orienting: Orienting) -> dict[str, AnyArray]:
    """Lazy maps, made as the channels of one array, so that a block's tensors serve them all."""
    from bigdiffuse.engine.on_dask.lazy import swept

    maps, dtype, halo = orienting.maps, source.result_dtype, orienting.setup.tensor_radius
    block, channels = partial(_block, orienting, dtype), maps.channels(maps.names)
    together = swept(block, source.marked(), halo, channels, dtype, maps.stride)

    def one_map(name: str) -> AnyArray:
        # Indexing would make a task for every chunk at once.
        meta = np.empty((0,) * 4, np.uint8 if name == "colour" else dtype)
        pick, chunks = partial(_picked, maps, name, meta.dtype), together.chunks[1:]
        return together.map_blocks(pick, chunks=((maps.channels([name]),), *chunks), meta=meta)

    return {name: one_map(name) for name in maps.names}


def _block(orienting: Orienting, dtype: np.dtype, core: Box, values: Patch) -> np.ndarray:
    return orienting.blocks({"": (orienting.maps.names, dtype)}, values, core, Workspace())[""]


def _picked(maps: Maps, name: str, dtype: np.dtype, together: np.ndarray) -> np.ndarray:
    # A copy, so that a chunk of one map does not keep the others in memory.
    return maps.split(maps.names, together)[name].astype(dtype)


def _for_caller(name: str, values: AnyArray, source: ArrayImage) -> AnyArray:
    values = without_axis(values, 1) if source.dimension == 2 else values
    return without_axis(values, 0) if name in MEASURES else moved_axis(values, 0, -1)
