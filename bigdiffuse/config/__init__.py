"""A YAML file or a mapping becomes checked jobs."""

from bigdiffuse.config.loading import Batch, load
from bigdiffuse.config.schema import (
    Compute,
    Diffusion,
    Input,
    Job,
    JobTunedElsewhere,
    Mask,
    Output,
    snapshot_location,
)

__all__ = [
    "Batch",
    "Compute",
    "Diffusion",
    "Input",
    "Job",
    "JobTunedElsewhere",
    "Mask",
    "Output",
    "load",
    "snapshot_location",
]
