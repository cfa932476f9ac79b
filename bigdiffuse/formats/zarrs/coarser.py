"""The levels of an OME-Zarr pyramid below the one that was opened."""

from __future__ import annotations

import zarr

from bigdiffuse.formats.common.volume import Volume, Voxels
from bigdiffuse.formats.common.voxels import FileVoxels, as_input_error
from bigdiffuse.formats.zarrs import ome
from bigdiffuse.formats.zarrs.nodes import ZarrArray, open_node


def coarser_levels(volume: Volume) -> list[Voxels]:
    """The coarser levels of an OME-Zarr volume, up to the first that is missing or does not fit.

    Other formats have none.
    """
    if not (volume.ome_image and volume.on_file_grid):
        return []
    (image, attributes, own), levels = volume.ome_image, [volume.voxels]
    with as_input_error(image):
        for path, _ in ome.levels_from(attributes, own)[1:]:
            array = open_node(image / path)
            if not isinstance(array, zarr.Array) or array.ndim != len(volume.axes):
                break
            level = FileVoxels(ZarrArray.of(array, image / path), volume.axes, str(image / path))
            if not _reduces(level, levels[-1]):
                break
            levels.append(level)
    return levels[1:]


def _reduces(level: Voxels, finer: Voxels) -> bool:
    alike = level.shape[:2] == finer.shape[:2] and level.dtype == finer.dtype
    pairs = zip(level.shape, finer.shape, strict=True)
    return alike and level.shape != finer.shape and all(0 < a <= b for a, b in pairs)
