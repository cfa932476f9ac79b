"""A file becomes a volume with its geometry, and back. Each format's library loads on first use."""

from bigdiffuse.formats.common.display import sample_boxes, with_contrast_limits
from bigdiffuse.formats.common.dtypes import convert
from bigdiffuse.formats.common.listing import changed_file, inventory, opened_places
from bigdiffuse.formats.common.opening import (
    is_plate,
    is_volume,
    list_scenes,
    open_volume,
    read_record,
)
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.packing import Packing
from bigdiffuse.formats.common.registry import FORMATS, INPUT_FORMATS, by_ending
from bigdiffuse.formats.common.saving import (
    block_writer,
    plan_for_blocks,
    plan_output,
    write_volume,
)
from bigdiffuse.formats.common.scenes import ALL_SCENES
from bigdiffuse.formats.common.volume import AXES, BlockWriter, Geometry, TaskRunner, Volume, Voxels
from bigdiffuse.formats.common.voxels import release_cache, select_channels

__all__ = [
    "ALL_SCENES",
    "AXES",
    "FORMATS",
    "INPUT_FORMATS",
    "BlockWriter",
    "Geometry",
    "OutputPlan",
    "Packing",
    "ReadOptions",
    "TaskRunner",
    "Volume",
    "Voxels",
    "WriteOptions",
    "block_writer",
    "by_ending",
    "changed_file",
    "convert",
    "inventory",
    "is_plate",
    "is_volume",
    "list_scenes",
    "open_volume",
    "opened_places",
    "plan_for_blocks",
    "plan_output",
    "read_record",
    "release_cache",
    "sample_boxes",
    "select_channels",
    "with_contrast_limits",
    "write_volume",
]
