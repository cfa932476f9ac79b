"""What a path holds: its scenes, or the input of a configuration."""

from __future__ import annotations

import re
import uuid
from dataclasses import dataclass, field

from bigdiffuse.config import Input, Job, load
from bigdiffuse.errors import InputError
from bigdiffuse.formats import INPUT_FORMATS, ReadOptions, Volume, by_ending, list_scenes
from bigdiffuse.jobs.plan.volumes import open_input
from bigdiffuse.jobs.plates.fields import field_jobs, plate_of
from bigdiffuse.storage import Location

_MOST_SCENES = 16
_HOW_TO_SET = "To set such keys in napari, put them in a job.yaml and open that."


@dataclass(frozen=True, eq=False)
class OpenedVolume:
    """A volume, and the `input` section with which a run reads the same."""

    given: Input
    volume: Volume
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, given: Input) -> OpenedVolume:
        return cls(given, open_input(given, None)[0])

    @property
    def name(self) -> str:
        stem = stem_of(self.given.path)
        return f"{stem} {self.given.scene}" if self.given.scene else stem


def stem_of(location: Location) -> str:
    name = location.parent.name if "*" in location.name else location.name
    kind = by_ending(name, INPUT_FORMATS)
    endings = INPUT_FORMATS[kind].endings if kind else ()
    length = max((len(each) for each in endings if name.lower().endswith(each)), default=0)
    return name[: len(name) - length] or name


def is_configuration(path: str) -> bool:
    return path.lower().endswith((".yaml", ".yml"))


def open_path(path: str) -> tuple[list[OpenedVolume], list[str]]:
    """The volumes at a path, and notices about them."""
    inputs, notices = _of_configuration(path) if is_configuration(path) else (_scenes(path), [])
    if len(inputs) > _MOST_SCENES:
        notices.append(
            f"{path} holds {len(inputs)} volumes, and the first {_MOST_SCENES} are opened. "
            f"input.scene picks another. {_HOW_TO_SET}"
        )
    opened, errors = [], []
    for given in inputs[:_MOST_SCENES]:
        try:
            opened.append(OpenedVolume.of(given))
        except InputError as error:
            errors.append(_with_hint(str(error)))
    if not opened:
        raise InputError(errors[0])
    notices += [notice for each in opened for notice in each.volume.notices]
    return opened, list(dict.fromkeys(notices + errors))


def _with_hint(message: str) -> str:
    names_key = re.search(r"\binput\.[a-z]", message)
    return f"{message.rstrip('.')}. {_HOW_TO_SET}" if names_key else message


def _scenes(path: str) -> list[Input]:
    location = Location.parse(path)
    scenes = list_scenes(location, ReadOptions())
    return [Input(path=location, scene=scene) for scene in scenes] or [Input(path=location)]


def _of_configuration(path: str) -> tuple[list[Input], list[str]]:
    inputs = [_self_contained(each) for job in load(path).jobs for each in _by_field(job)]
    notices = [f"Only the input section of {path} is used."]
    if any(given.other_half for given in inputs):
        notices.append("The layer shows one half. The mean of both is filtered.")
    return inputs, notices


def _by_field(job: Job) -> list[Job]:
    if (plate := plate_of(job)) is None:
        return [job]
    fields = field_jobs(job, plate, job.output.path)
    return list(fields.values())


def _self_contained(job: Job) -> Input:
    """A job's input, with the axes and shared tensor that `diffusion.channel_axis` implies."""
    given, axis = job.input, job.diffusion.channel_axis
    if axis is None:
        return given
    axes, shared = open_input(given, axis)[0].axes, given.share_tensor is not False
    return given.model_copy(update={"axes": axes, "share_tensor": shared})
