"""The configuration that repeats what a preview showed."""

from __future__ import annotations

from bigdiffuse.config import Compute, Job
from bigdiffuse.config.writing import as_yaml, given_keys
from bigdiffuse.formats import Volume
from bigdiffuse.jobs.durable.records import diffusion_section
from bigdiffuse.scheme.parameters import DECLARED, TUNED, Parameters

# Where a job leaves these out, their values follow from tuning or from the other keys.
_ALWAYS_WRITTEN = (*TUNED, "method", "rescale_trace", "time_step")


def job_text(
    job: Job, volume: Volume, groups: list[Parameters], compute: Compute | None = None
) -> str:
    """The job as YAML, with these parameters for its channel groups in place of its own."""
    chosen = {
        key: value
        for key, value in diffusion_section(groups, volume).items()
        if key in _ALWAYS_WRITTEN or not DECLARED[key].is_default(value)
    }
    if job.diffusion.channel_axis is not None:
        chosen["channel_axis"] = job.diffusion.channel_axis
    sections = {
        "input": given_keys(job.input),
        "output": given_keys(job.output),
        "diffusion": chosen,
    }
    if compute and (given := given_keys(compute)):
        sections["compute"] = given
    return as_yaml(sections).rstrip()
