"""Measures and draws one view of a run, within its share of the page's reading and size."""

from __future__ import annotations

import numpy as np

from bigdiffuse.jobs.reporting.verdicts import charts_for, close_ups_for
from bigdiffuse.jobs.reporting.views import ImageView
from bigdiffuse.pictures.charts import charts_of
from bigdiffuse.pictures.pages import Figures, ReportSection
from bigdiffuse.pictures.planes import draw_planes
from bigdiffuse.pictures.rulers import Ruler
from bigdiffuse.sizes import MIB
from bigdiffuse.tuning.effect import Effect, measure_effect
from bigdiffuse.tuning.read_budget import ReadBudget

# What a page may decode for its slices, and again for its statistics and for its halves.
_MOST_BYTES = 1024 * MIB


def section_of(view: ImageView, share: float, is_first: bool) -> ReportSection:
    """A view's part of the page. `is_first`: no earlier time point of its channel is shown."""
    budget, before, after = ReadBudget(view.cost, _MOST_BYTES * share), view.before, view.after
    spacing, unit = view.run.scale
    effect = measure_effect(before, after, view.difference, spacing, budget)
    correlation = None
    if view.difference:
        # Only halves need the kernels, which are slow to load.
        from bigdiffuse.jobs.reporting.halves import correlate_halves

        correlation = correlate_halves(view, effect.sample, budget, share)
    ruler = Ruler.of(spacing, unit)
    return ReportSection(
        title=view.title,
        channel=view.channels[0],
        figures=_figures(effect, view),
        slices=draw_planes(before, after, effect, ruler, budget, share / len(view.channels)),
        charts=charts_of(effect, correlation, ruler),
        correlation=correlation,
        overviews=charts_for(view, is_first),
        close_ups=close_ups_for(view, ruler, budget, share),
    )


def _figures(effect: Effect, view: ImageView) -> Figures:
    removed, levels = effect.removed, effect.noise_levels
    removed = removed if len(effect.after) else None
    return Figures(
        voxels=len(effect.after),
        contrast=_deviation(effect.after) if len(effect.after) else None,
        removed=None if removed is None else _deviation(removed),
        shift=None if removed is None else 0.0 - float(removed.mean()),
        noise_before=levels[0] if levels else None,
        noise_after=levels[1] if levels else None,
        is_filtered=view.run.record.get("snapshot", view.entry["parameters"]["time"]) != 0,
        of_halves=view.difference is not None,
        is_doubtful=bool(effect.noise and effect.noise.doubtful),
        notices=effect.noise.notices if effect.noise else (),
    )


def _deviation(values: np.ndarray) -> float:
    """The standard deviation, of scaled values: their own squares can overflow float64."""
    size = float(np.abs(values).max()) or 1.0
    return float((values / size).std()) * size
