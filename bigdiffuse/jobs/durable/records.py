"""The record: what an output says about the run that made it.

A Chebyshev round's `dt` is its time over its steps. An image's `inspection` has the mean `noise`
level, what was `removed`, the share `left`, and the faulty `places`; three time points keep a
`profile` along z and a `map` too. Records of version 0.1 lack the summary's `warnings`.
"""

from __future__ import annotations

import json
import math
from dataclasses import asdict
from typing import Any

from bigdiffuse.engine.report import Report
from bigdiffuse.engine.verdict import compare_time_points, flagged_share, without_details
from bigdiffuse.formats import Volume, read_record
from bigdiffuse.jobs.plan.axes import in_file_order
from bigdiffuse.jobs.plan.methods import method_name
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.scheme.parameters import DECLARED, Parameters
from bigdiffuse.storage import Location
from bigdiffuse.version import __version__

RECORD_FORMAT = 1
# The key by which the record, identity and plan of a whole plate are known.
PLATE = "plate"
Json = dict[str, Any]


def sidecar_of(output: Location) -> Location:
    """Where the record lies, for formats that have no room for it."""
    return output.parent / f"{output.name}.bigdiffuse.json"


def stored_record(output: Location) -> Json | None:
    if not output.exists():
        return None
    try:
        record = read_record(output) or json.loads(sidecar_of(output).read())
    except (FileNotFoundError, ValueError):
        return None
    if not isinstance(record, dict) or "job" not in record:
        return None
    # A record beside a file says nothing once that file has been replaced.
    return record if record.get("bytes") in (None, size_of(output)) else None


def size_of(file: Location) -> int | None:
    return None if file.is_folder() else file.size()


def diffusion_section(groups: list[Parameters], volume: Volume) -> Json:
    """The parameters of the channel groups, as the `diffusion` section that repeats them."""
    section: Json = dict.fromkeys(key for key in DECLARED if key != "spacing")
    if not groups[0].is_chebyshev:
        del section["time_per_update"]
    for key in section:
        values, per_axis = [getattr(each, key) for each in groups], DECLARED[key].per_axis
        values = [in_file_order(each, volume) for each in values] if per_axis else values
        # A channel with time 0 never gets a threshold, and any number will do for it.
        number = next((each for each in values if each != "auto"), "auto")
        values = [number if each == "auto" else each for each in values]
        if DECLARED[key].per_channel and any(each != values[0] for each in values):
            section[key] = [False if each is None else each for each in values]
        else:
            is_even = per_axis and len(set(values[0])) == 1
            section[key] = values[0][0] if is_even else values[0]
    section["method"] = method_name(groups[0].method)
    return {key: value for key, value in section.items() if value is not None}


def outcome_of(report: Report, own_checks: Json) -> Json:
    """What the record says of the filtering of one image."""
    # JSON has no infinity, which the factor for extremely small float64 values is.
    rounds = [
        asdict(each) | {"scale": each.scale if math.isfinite(each.scale) else None}
        for each in report.rounds
    ]
    checks = {
        "largest_strain": report.largest_strain,
        "limited_share": report.limited_share,
        "overshoot": report.overshoot,
        **own_checks,
    }
    return {"rounds": rounds} | {key: value for key, value in checks.items() if value is not None}


def shown_time_points(images: list[Json]) -> list[int]:
    """The time points whose details a record keeps for its report, the most telling first."""
    last, worst = images[-1]["time_point"], max(images, key=flagged_share)
    ends = [worst["time_point"], 0, last] if flagged_share(worst) else [0, last]
    return list(dict.fromkeys([*ends, round(last / 2)]))[:3]


def make_record(
    identity: Json, settings: Json, series: Series, outcomes: list[Json], compute: Json
) -> Json:
    """The record of a finished job. `settings` has the operation's section."""
    images: list[Json] = [
        {"time_point": index // series.groups, "channel_group": index % series.groups} | outcome
        for index, outcome in enumerate(outcomes)
    ]
    for group in range(series.groups):
        own = [
            each["inspection"] for each in images[group :: series.groups] if "inspection" in each
        ]
        if own:
            compare_time_points(own, series.shape)
    shown = shown_time_points(images)
    for image in images:
        if "inspection" in image and image["time_point"] not in shown:
            image["inspection"] = without_details(image["inspection"])
    return {
        "format": RECORD_FORMAT,
        "version": __version__,
        **settings,
        "compute": compute,
        "images": images,
        "job": identity,
    }
