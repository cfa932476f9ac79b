"""Refuses two halves that are none, also in a job that tunes nothing and only takes their mean."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from bigdiffuse.formats import release_cache
from bigdiffuse.jobs.plan.series import Series

if TYPE_CHECKING:
    from bigdiffuse.tuning.sample import Sample


def refuse_false_halves(series: Series) -> None:
    if series.other_half is None:
        return
    # Only for such jobs, since tuning loads numba.
    from bigdiffuse.tuning.halves import NAMES, blank_half, checked_differences

    for group in range(series.groups):
        indices = range(group, len(series), series.groups)
        if (sample := _sample(series, indices)).patches:
            checked_differences(sample, [series.difference(index) for index in indices])
            continue
        # A half without a valid voxel leaves none in the mean.
        halves = (
            replace(series, volume=v, other_half=None) for v in (series.volume, series.other_half)
        )
        shows = [bool(_sample(half, indices).patches) for half in halves]
        if shows.count(True) == 1:
            raise blank_half(NAMES[shows.index(False)])
    release_cache()


def _sample(series: Series, indices: range) -> Sample:
    from bigdiffuse.tuning.sample import draw_sample

    images = [series.image(index, series.volume.voxels.dtype).marked for index in indices]
    return draw_sample(images, series.parameters[indices.start])
