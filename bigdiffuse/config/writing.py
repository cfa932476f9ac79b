"""Settings become the text of a configuration again."""

from __future__ import annotations

import io
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.representer import RoundTripRepresenter

from bigdiffuse.config.operations import Model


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


def given_keys(section: Model) -> dict[str, Any]:
    """The keys that the user set, without those that can hold credentials."""
    fields = type(section).model_fields
    shown = {key for key in section.model_fields_set if not fields[key].exclude}
    return {key: _plain(value) for key, value in section if key in shown}


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        return given_keys(value)
    if isinstance(value, tuple):
        return list(value)
    return value if isinstance(value, int | float | str | None) else str(value)
