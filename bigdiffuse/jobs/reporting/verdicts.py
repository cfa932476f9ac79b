"""What a page says and shows of the run's own inspection."""

from __future__ import annotations

from bigdiffuse.boxes import Box
from bigdiffuse.engine.verdict import NOISE_LEFT, about_places
from bigdiffuse.jobs.reporting.finished import FinishedRun
from bigdiffuse.jobs.reporting.views import ImageView
from bigdiffuse.pictures.overviews import overview_charts
from bigdiffuse.pictures.pages import Verdict
from bigdiffuse.pictures.planes import CloseUp, draw_close_up
from bigdiffuse.pictures.rulers import Ruler
from bigdiffuse.tuning.read_budget import ReadBudget

_CLOSE_UP_SHARE = 0.1


def verdict_of(run: FinishedRun) -> Verdict:
    images = run.record["images"]
    if "snapshot" in run.record:
        return Verdict("Not inspected: a run inspects its final result, and this is a snapshot.")
    if faults := about_places(images, len(run.scale[0])):
        return Verdict("The filter did not suit every part.", faults)
    if not (count := sum("inspection" in image for image in images)):
        return Verdict("Not inspected: nothing was filtered, or an older version made it.")
    which = "all of the result" if count == len(images) else f"{count} of {len(images)} images"
    text = f"The run inspected {which}, and found no part with noise left or structure removed."
    return Verdict(text, is_good=True)


def charts_for(view: ImageView, is_first: bool) -> dict[str, bytes]:
    """The inspection's charts. That over time is drawn for a channel's first view alone."""
    if "snapshot" in view.run.record:
        return {}
    group, images = view.entry["channel_group"], view.run.record["images"]
    over_time = [each.get("inspection", {}) for each in images if each["channel_group"] == group]
    over_time = over_time if is_first and any(over_time) else []
    return overview_charts(view.entry.get("inspection", {}), view.run.shape, over_time)


def close_ups_for(view: ImageView, ruler: Ruler, budget: ReadBudget, share: float) -> list[CloseUp]:
    if "snapshot" in view.run.record or (before := view.before) is None:
        return []
    inspection, part = view.entry.get("inspection", {}), budget.part(_CLOSE_UP_SHARE)
    titles = {NOISE_LEFT: "Where the most noise was left"}
    return [
        draw_close_up(
            titles.get(kind, "Where the most structure was removed"),
            (before, view.after),
            Box(*map(tuple, corners)),
            ruler,
            part,
            share / len(view.channels),
        )
        for kind, corners in inspection.get("worst", {}).items()
    ]
