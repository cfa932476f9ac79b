"""The job that gives what the preview shows, and the files that it needs."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.config import Input, Job, Output
from bigdiffuse.config.writing import job_text
from bigdiffuse.errors import InputError
from bigdiffuse.formats import WriteOptions, plan_output
from bigdiffuse.formats.common.wrapping import is_copy, save_copy
from bigdiffuse.jobs.durable.records import diffusion_section
from bigdiffuse.jobs.operations import operation_of
from bigdiffuse.jobs.plan.overlaps import refuse_overlaps
from bigdiffuse.jobs.plan.regions import ranges_of
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.storage import Location
from bigdiffuse.viewer.opening import OpenedVolume, stem_of
from bigdiffuse.viewer.settings import Settings
from bigdiffuse.viewer.subject import Subject

# Gets what is being done and the share of it that is done. It may raise to give up.
OnStage = Callable[[str, float], None]

_HEADER = "# Saved from napari. Start or continue with: bigdiffuse run THIS_FILE\n"


@dataclass(frozen=True)
class RunRequest:
    """The run that the user asks for, with the settings at the moment of asking."""

    subject: Subject
    settings: Settings
    output: Location
    dtype: np.dtype
    all_channels: bool = True
    # Along z, y and x, if only a part is to be run.
    region: Box | None = None


@dataclass(frozen=True)
class PreparedJob:
    text: str
    output: Location
    # The output's own, and its shape along t, c, z, y, x.
    axes: str
    shape: Index

    def open_output(self) -> OpenedVolume:
        """Open the job's output with its known axes.

        Some formats do not say what their axes are, and a guess could transpose a cube.
        """
        opened = OpenedVolume.of(Input(path=self.output, axes=self.axes))
        if opened.volume.voxels.shape != self.shape:
            raise InputError(f"{self.output} is no longer what the run wrote.")
        return opened


def prepare(request: RunRequest, report: OnStage) -> PreparedJob:
    """Tune the channels that were not looked at, and copy a layer that has no file."""
    subject, groups = request.subject, list(range(request.subject.groups))
    given = subject.given or _copied(request, report)
    if not request.all_channels and subject.channel is not None and subject.groups > 1:
        groups = [subject.channel]
        channel = given.channels[subject.channel] if given.channels else subject.channel
        given = given.model_copy(update={"channels": (channel,)})
    if request.region:
        given = given.model_copy(update={"region": ranges_of(request.region, subject.volume)})
    # With the type named, a format that cannot hold it refuses, and does not take another.
    job = Job(input=given, output=Output(path=request.output, dtype=request.dtype.name))
    series = Series.open(job)
    targets = operation_of(job, series).targets()
    refuse_overlaps(series, targets, None)
    for group in groups:
        request.settings.tune(subject, group, partial(report, f"Tuning channel {group}"))
    chosen = [request.settings[group] for group in groups]
    text = job_text(job, diffusion_section(chosen, series.volume))
    shape = tuple(series.volume.voxels.shape)
    return PreparedJob(f"{_HEADER}{text}\n", request.output, targets[-1].plan.axes, shape)


def usual_output(subject: Subject) -> Location:
    folder = subject.given.path.parent if subject.given else Location.parse(Path.cwd())
    if subject.given and any(source.holds(folder) for source in subject.volume.sources):
        folder = folder.parent
    if not (folder.is_local and os.access(folder.local_path, os.W_OK)):
        folder = Location.parse(Path.cwd())
    name = re.sub(r"[^\w.+-]+", "_", subject.name).strip("._") or "image"
    return folder / f"{name}-smooth.ome.zarr"


def keep_beside_output(prepared: PreparedJob) -> Path:
    """Save the job under a name that is free, or that has just this job."""
    text = prepared.text.encode()
    place = _first_place(prepared.output, "job", ".yaml", lambda each: each.read() == text)
    if not place.exists():
        place.write(text)
    return place.local_path


def _copied(request: RunRequest, report: OnStage) -> Input:
    volume = request.subject.volume
    # An output that will be refused should not cost a copy first.
    plan_output(volume, request.output, WriteOptions(), request.dtype)
    matches = partial(is_copy, volume, report=partial(report, "Comparing with an earlier copy"))
    place = _first_place(request.output, "input", ".zarr", matches)
    if not place.exists():
        save_copy(volume, place, partial(report, "Copying the layer"))
    return Input(path=place)


def _first_place(
    output: Location, role: str, ending: str, is_same: Callable[[Location], bool]
) -> Location:
    folder = output.parent if output.is_local else Location.parse(Path.cwd())
    names = (f"{stem_of(output)}-{role}{f'-{n}' * (n > 1)}{ending}" for n in itertools.count(1))
    places = (folder / name for name in names)
    return next(place for place in places if not place.exists() or is_same(place))
