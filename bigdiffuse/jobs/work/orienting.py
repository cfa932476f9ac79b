"""Makes a job's orientation maps on a cluster, and stages their statistics."""

from __future__ import annotations

import numpy as np

from bigdiffuse.engine.plan.map_blocks import MapLayout
from bigdiffuse.engine.stored.maps import MapResult, StoredMaps
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.work.filtering import ImageByImage
from bigdiffuse.jobs.work.statistics import histogram_table, summary_of, tensor_table
from bigdiffuse.scheme.tallies import Tally


class MapsByBlocks(ImageByImage):
    def run(self) -> list[Json]:
        tallies = [self._tally(index) for index in range(len(self._work.parameters))]
        self._stage(tallies)
        return [summary_of(tally) for tally in tallies]

    def _tally(self, index: int) -> Tally:
        journal = self._work.journal / f"image-{index}"
        if (sums := journal.get("tally")) is None:
            journal.put("tally", sums := self._state(index).finish().sums.tolist())
        return Tally(self._work.parameters[index].dimension, np.array(sums))

    def _stage(self, tallies: list[Tally]) -> None:
        from bigdiffuse.pictures.directions import plot_directions

        plan, series = self._work.plan, self._work.plan.series
        names = series.volume.channel_names or [f"channel {n}" for n in range(series.groups)]
        over_time = [
            (
                plan.job.input.path.name + f", {names[group]}" * (series.groups > 1),
                Tally.union(tallies[group :: series.groups]),
            )
            for group in range(series.groups)
        ]
        contents = (
            histogram_table(tallies, series.groups),
            tensor_table(tallies, series.groups),
            plot_directions(over_time),
        )
        for file, content in zip(plan.targets[-1].statistics, contents, strict=True):
            (self._work.attempt.staged / file.name).write(content)

    def _state(self, index: int) -> StoredMaps:
        work, layout = self._work, self._work.plan.layout
        assert isinstance(layout, MapLayout)
        results = {each.result: MapResult(each.maps, each.plan.dtype) for each in work.plan.targets}
        # Maps have no invalid voxels, so the input's need not fit the output's type.
        image = work.plan.series.image(index, np.dtype(np.float32))
        return StoredMaps(image, layout, work.workplace(index), results, work.image_progress(index))
