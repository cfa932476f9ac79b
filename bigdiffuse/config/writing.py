"""Settings become the text of a configuration again."""

from __future__ import annotations

import io
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.representer import RoundTripRepresenter

from bigdiffuse.config.operations import Model
from bigdiffuse.config.schema import Compute, Job
from bigdiffuse.scheme.parameters import DECLARED, TUNED

# Where a job leaves these out, their values follow from tuning or from the other keys.
_ALWAYS_WRITTEN = (*TUNED, "method", "rescale_trace", "time_step")


class _WithListsInALine(RoundTripRepresenter):
    def represent_sequence(self, tag: Any, sequence: Any, flow_style: Any = None) -> Any:
        return super().represent_sequence(tag, sequence, True)


def as_yaml(sections: dict[str, Any], lists_in_a_line: bool = False) -> str:
    text, yaml = io.StringIO(), YAML()
    yaml.width = 1000
    if lists_in_a_line:
        yaml.Representer = _WithListsInALine
    yaml.dump(sections, text)
    return text.getvalue()


def job_text(job: Job, diffusion: dict[str, Any], compute: Compute | None = None) -> str:
    """The job as YAML, with this `diffusion` section in place of its own."""
    chosen = {
        key: value
        for key, value in diffusion.items()
        if key in _ALWAYS_WRITTEN or not DECLARED[key].is_default(value)
    }
    if job.diffusion.channel_axis is not None:
        chosen["channel_axis"] = job.diffusion.channel_axis
    sections = {"input": _as_given(job.input), "output": _as_given(job.output), "diffusion": chosen}
    if compute and (given := _as_given(compute)):
        sections["compute"] = given
    return as_yaml(sections).rstrip()


def _as_given(section: Model) -> dict[str, Any]:
    """The keys that the user set, without those that can hold credentials."""
    fields = type(section).model_fields
    shown = {key for key in section.model_fields_set if not fields[key].exclude}
    return {key: _plain(value) for key, value in section if key in shown}


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        return _as_given(value)
    if isinstance(value, tuple):
        return list(value)
    return value if isinstance(value, int | float | str | None) else str(value)
