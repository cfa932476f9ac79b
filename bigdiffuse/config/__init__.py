"""A YAML file or a mapping becomes checked jobs."""

from bigdiffuse.config.loading import Batch, load
from bigdiffuse.config.operations import Diffusion
from bigdiffuse.config.paths import is_template, real_output
from bigdiffuse.config.schema import (
    Compute,
    FieldJob,
    Input,
    Job,
    JobTunedElsewhere,
    Mask,
    Output,
    colour_location,
    snapshot_location,
    statistics_locations,
)

__all__ = [
    "Batch",
    "Compute",
    "Diffusion",
    "FieldJob",
    "Input",
    "Job",
    "JobTunedElsewhere",
    "Mask",
    "Output",
    "colour_location",
    "is_template",
    "load",
    "real_output",
    "snapshot_location",
    "statistics_locations",
]
