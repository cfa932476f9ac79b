"""Orientation maps as an operation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bigdiffuse.config import colour_location, statistics_locations
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.plan.one_sweep_blocks import Footprint
from bigdiffuse.engine.rounds import FINAL
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.records import Json, diffusion_section
from bigdiffuse.jobs.operations.map_statistics import statistics_files, summary_of
from bigdiffuse.jobs.operations.map_volumes import map_volume
from bigdiffuse.jobs.operations.operation import OneSweepOperation
from bigdiffuse.jobs.plan.axes import in_file_order, in_zyx_order
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.declared_operations import ORIENTATION
from bigdiffuse.scheme.filters import Filters
from bigdiffuse.scheme.maps import Maps, structure_parameters
from bigdiffuse.scheme.parameters import SCALES, Parameters
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.strips import strip_memory
from bigdiffuse.scheme.tallies import Tally
from bigdiffuse.scheme.values import working_dtype
from bigdiffuse.storage import Location

if TYPE_CHECKING:
    from bigdiffuse.engine.stored.one_sweep import BlockFunction
    from bigdiffuse.jobs.work.runners import Work
    from bigdiffuse.tuning.background import Background

_VOXEL_SECONDS = {2: 15e-9, 3: 30e-9}


class OrientationOperation(OneSweepOperation):
    declared, doing = ORIENTATION, "orienting"

    @cached_property
    def _maps(self) -> Maps:
        given, volume = self.job.settings, self.series.volume
        return Maps.checked(
            len(volume.spatial_axes), given.maps, in_zyx_order(given.stride, volume)
        )

    @cached_property
    def _parameters(self) -> Parameters:
        given, volume = self.job.settings, self.series.volume
        scales = {key: in_zyx_order(getattr(given, key), volume) for key in SCALES}
        lengths = {"spacing": volume.geometry.spacing, "adimensionize": given.adimensionize}
        return structure_parameters(len(volume.spatial_axes), **scales, **lengths)

    def settings(self, chosen: Sequence[Parameters] = ()) -> Json:
        lengths = diffusion_section([self._parameters], self.series.volume)
        stride = in_file_order(self._maps.stride, self.series.volume)
        own = {
            "maps": list(self._maps.names),
            "stride": stride if len({*stride}) > 1 else stride[0],
        }
        return own | {key: lengths[key] for key in (*SCALES, "adimensionize")}

    @property
    def footprint(self) -> Footprint:
        maps, filters, channels = self._maps, Filters.of(self._parameters), self.series.channels
        return Footprint(
            halo=filters.radius,
            memory=lambda core: strip_memory(core, filters, channels) + 4 * math.prod(core[1:]),
            voxel_seconds=_VOXEL_SECONDS[maps.dimension],
            channels=maps.channels(maps.names),
            stride=maps.stride,
            sums=len(Tally.empty(maps.dimension).sums),
        )

    def targets(self, widened: bool | None = None) -> tuple[Target, ...]:
        output, region = self.job.output, self.series.region
        if region and any(map(int.__mod__, region.start, self._maps.stride)):
            raise InputError(
                "input.region must start on a multiple of orientation.stride along each axis, so "
                "that its maps lie on those of the whole volume."
            )
        main = self._target(output.path, FINAL, output.dtype)
        main = replace(main, statistics=statistics_locations(output.path))
        if self._names(FINAL) == self._maps.names:
            return (main,)
        colour = self._target(colour_location(output.path), "colour", None)
        return replace(colour, kind="colour map"), main

    def _names(self, result: str) -> tuple[str, ...]:
        """The maps of a result. The colour map is a volume of its own, unless it is alone."""
        numeric = tuple(name for name in self._maps.names if name != "colour")
        return numeric if numeric and result == FINAL else ("colour",)

    def _target(self, place: Location, result: str, dtype: str | None) -> Target:
        names = self._names(result)
        volume = map_volume(
            self.series, self._maps, names, None if dtype is None else np.dtype(dtype)
        )
        channels, stored = self._maps.channels(names), volume.voxels.dtype
        try:
            target = Target.planned(place, result, volume, channels, self.job.output, stored)
        except InputError as error:
            count = volume.length("c")
            raise InputError(
                f"The maps ({', '.join(names)}) are {count} channel{'s' * (count > 1)} of "
                f"{stored}. {error}"
            ) from None
        notices = tuple(each.replace("the input's", "the maps'") for each in target.plan.notices)
        own_keys = {"channels": list(volume.channel_names or names)}
        return replace(target, plan=replace(target.plan, notices=notices), own_keys=own_keys)

    def identity(self) -> Json:
        return super().identity() | ({"input.mask": "auto"} if self.job.input.has_auto_mask else {})

    def prepared(
        self, work: Work, index: int, image: InputImage
    ) -> tuple[BlockFunction, InputImage]:
        from bigdiffuse.scheme.orientation import MapSweep, Orienting

        padding, least_gradient, _ = self._background(work, index % self.series.groups)
        if not self.job.input.has_auto_mask:
            padding, least_gradient = None, 0.0
        dtype = working_dtype(image.values.dtype)
        setup = Setup(self._parameters, image.shape, self.series.channels, dtype, None)
        wanted = {t.result: (self._names(t.result), t.plan.dtype) for t in work.plan.targets}
        function = MapSweep(Orienting(setup, self._maps, least_gradient), wanted)
        return function, replace(image, artefacts=Artefacts(padding))

    def _background(self, work: Work, group: int) -> Background:
        """What a sample of a channel group shows. It is found once, and told once."""
        from bigdiffuse.tuning.background import Background, find_background

        series, name = self.series, f"background-{group}"
        if (entry := work.journal.get(name)) is None:
            dtype, indices = series.volume.voxels.dtype, range(group, len(series), series.groups)
            found = find_background(
                [series.image(i, dtype).marked for i in indices], self._parameters
            )
            work.journal.put(name, entry := list(found))
            found.tell(self.job.input.has_auto_mask, f" of channel {group}" * (series.groups > 1))
        return Background(*entry)

    def outcomes(self, work: Work, sums: list[np.ndarray]) -> list[Json]:
        """Each image's mean tensors. This also stages the tables and the plot."""
        tallies = [Tally(self._maps.dimension, each) for each in sums]
        contents = statistics_files(tallies, self.series, self.job.input.path.name)
        for file, content in zip(work.plan.targets[-1].statistics, contents, strict=True):
            (work.attempt.staged / file.name).write(content)
        outcomes = [summary_of(tally) for tally in tallies]
        for index, outcome in enumerate(outcomes if self.job.input.has_auto_mask else ()):
            outcome["background"] = self._background(work, index % self.series.groups)._asdict()
        return outcomes

    def plan_details(self, targets: Sequence[Target]) -> Json:
        beside = [*(target.location for target in targets[:-1]), *targets[-1].statistics]
        return targets[-1].own_keys | {"beside_output": list(map(str, beside))}

    @classmethod
    def text(cls, settings: Json) -> str:
        text = "{names}; noise scale {noise_scale}, feature scale {feature_scale}, stride {stride}"
        return text.format(**settings, names=", ".join(settings["maps"]))

    @classmethod
    def plan_rows(cls, plan: Json) -> dict[str, str]:
        return {
            "Maps": cls.text(plan["orientation"]),
            "Channels": ", ".join(plan["channels"]),
            "Beside it": ", ".join(place.rpartition("/")[2] for place in plan["beside_output"]),
        }

    @classmethod
    def published_beside(cls, output: Location, identity: Json) -> tuple[list[Location], ...]:
        return [colour_location(output)], list(statistics_locations(output))
