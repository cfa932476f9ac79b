"""A file becomes a volume with its geometry, and back. Each format's library loads on first use."""

from bigdiffuse.formats.dtypes import convert
from bigdiffuse.formats.listing import changed_file, inventory
from bigdiffuse.formats.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.reading import is_volume, open_volume, read_record
from bigdiffuse.formats.registry import FORMATS
from bigdiffuse.formats.volume import AXES, Geometry, TaskRunner, Volume, Voxels
from bigdiffuse.formats.voxels import release_cache, select_channels
from bigdiffuse.formats.writing import plan_output, write_volume

__all__ = [
    "AXES",
    "FORMATS",
    "Geometry",
    "OutputPlan",
    "ReadOptions",
    "TaskRunner",
    "Volume",
    "Voxels",
    "WriteOptions",
    "changed_file",
    "convert",
    "inventory",
    "is_volume",
    "open_volume",
    "plan_output",
    "read_record",
    "release_cache",
    "select_channels",
    "write_volume",
]
