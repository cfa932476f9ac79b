"""The configuration that repeats what a preview showed."""

from __future__ import annotations

import io
from typing import Any

from ruamel.yaml import YAML

from bigdiffuse.config import Compute, Job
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
    sections = {"input": _as_given(job.input), "output": _as_given(job.output), "diffusion": chosen}
    if compute and (given := _as_given(compute)):
        sections["compute"] = given
    text, yaml = io.StringIO(), YAML()
    yaml.width = 1000
    yaml.dump(sections, text)
    return text.getvalue().rstrip()


def _as_given(section: Any) -> dict[str, Any]:
    """The keys that the user set, without those that can hold credentials."""

    def plain(value: Any) -> Any:
        if hasattr(value, "model_fields_set"):
            return _as_given(value)
        if isinstance(value, tuple):
            return list(value)
        return value if isinstance(value, int | float | str | None) else str(value)

    shown = section.model_fields_set - {"storage_options", "prologue"}
    return {key: plain(value) for key, value in section if key in shown}
