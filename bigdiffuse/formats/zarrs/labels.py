"""The label images that belong to an OME-Zarr image."""

from __future__ import annotations

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.opening import open_volume
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.common.voxels import as_input_error
from bigdiffuse.formats.zarrs import ome
from bigdiffuse.formats.zarrs.nodes import open_node


def label_images(volume: Volume, notices: list[str]) -> dict[str, Volume]:
    """A volume's label images by name. One that does not open gets a notice."""
    if not volume.ome_image:
        return {}
    folder, found, names = volume.ome_image.location / "labels", {}, []
    try:
        with as_input_error(folder):
            if (group := open_node(folder)) is not None:
                names = list(ome.section(group.attrs.asdict()).get("labels") or ())
    except InputError as error:
        notices.append(f"The labels are left out: {error}")
    for name in map(str, names):
        try:
            found[name] = open_volume(folder / name)
        except InputError as error:
            notices.append(f"The labels {name!r} are left out: {error}")
    return found
