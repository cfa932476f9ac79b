"""The values that an integer output's range stands for: chosen once, and how many were clipped."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from bigdiffuse.clusters import usable_cores
from bigdiffuse.config import FieldJob
from bigdiffuse.formats import Packing, release_cache
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.jobs.work.choosing import filtered_alike
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.storage.journal import Journal

logger = logging.getLogger("bigdiffuse")

# The share of clipped values that is worth a warning.
_NOTABLE = 0.001


def packing_of(plan: Plan, chosen: Sequence[Parameters], journal: Journal) -> Packing | None:
    if (ends := plan.job.output.range) is None:
        return None
    if isinstance(plan.job, FieldJob):
        ends = plan.job.shared_range or ends
    if ends == "auto" and (ends := journal.get("output-range")) is None:
        from bigdiffuse.tuning.value_range import filtered_range

        ends = filtered_range(filtered_alike(plan, chosen), usable_cores())
        journal.put("output-range", ends)
        release_cache()
    return Packing(ends[0], ends[1], plan.dtype)


def range_record(packing: Packing, target: Target, counts: Sequence[Json]) -> Json:
    """What a target's record says of the range, from each image's counts. The log is told too."""
    below, above, voxels = np.sum([each[target.result] for each in counts], axis=0).tolist()
    below, above = below / max(voxels, 1), above / max(voxels, 1)
    text = (
        f"The values {packing.low:g} to {packing.high:g} span {packing.dtype} in "
        f"{target.location.name}. Clipped: {100 * below:.2g}% of the filtered voxels below, "
        f"and {100 * above:.2g}% above."
    )
    if below + above > _NOTABLE:
        logger.warning("%s To keep them, widen output.range (--range).", text)
    else:
        logger.info(text)
    ends = {"low": packing.low, "high": packing.high}
    scaling = {"scale": packing.scale, "offset": packing.offset}
    return ends | scaling | {"clipped_below": below, "clipped_above": above}
