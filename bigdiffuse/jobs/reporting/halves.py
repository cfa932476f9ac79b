"""The Fourier shell correlation of a run's halves, as they are and filtered as the run did."""

from __future__ import annotations

import itertools
from bisect import bisect_right
from dataclasses import replace

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.clusters import usable_cores
from bigdiffuse.engine.in_memory import MemoryState
from bigdiffuse.engine.rounds import run_rounds
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.plan.axes import in_zyx_order
from bigdiffuse.jobs.plan.methods import load_method, method_digest
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.jobs.reporting.views import ImageView
from bigdiffuse.pictures.charts import Correlation
from bigdiffuse.pictures.regions import with_margin
from bigdiffuse.scheme.filters import in_3d
from bigdiffuse.scheme.parameters import Parameters, checked_parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.tuning.read_budget import ReadBudget, centred, middle_of
from bigdiffuse.tuning.sample import Sample, long_axes
from bigdiffuse.tuning.shells import shell_correlation

Pair = tuple[np.ndarray, np.ndarray]

_SIDE_2D, _SIDE_3D = 256, 64
_MOST_BOXES = 4
# Voxels times rounds, for the whole page. One box is filtered however long it takes.
_MOST_WORK = 6e7
_FOREIGN_CODE = (
    "The run's method is a Python function, which a report runs only if you name it yourself and "
    "it is unchanged. Give `bigdiffuse report` the run's configuration."
)


class _AsRecorded(MemoryState):
    """A relative threshold follows the strongest edge of the run's image, not of this box."""

    def __init__(self, values: np.ndarray, p: Parameters, rounds: list[Json]) -> None:
        super().__init__(values, Setup.of(values, p), usable_cores())
        self._rounds = rounds

    def largest_trace(self) -> float:
        now = sum(round_plan.time for round_plan in self.rounds)
        now *= self.setup.parameters.length_unit**2
        io = list(itertools.accumulate(each["dt"] * each["steps"] for each in self._rounds))
        scale = self._rounds[min(bisect_right(io, now * (1 + 1e-9)), len(io) - 1)]["scale"]
        return self.setup.tensor_unit(None) / scale if scale else super().largest_trace()


def correlate_halves(
    view: ImageView, sample: Sample, budget: ReadBudget, share: float
) -> Correlation | None:
    """The FSC before and after the filter. `share` is this view's part of the page's work."""
    series = view.run.original.series
    if not (series and series.other_half and sample.boxes):
        return None
    spacing = in_3d(tuple(h / min(view.run.scale[0]) for h in view.run.scale[0]), 1.0)
    boxes = _boxes(sample, view, budget.part(1 / _MOST_BOXES))
    try:
        p = _parameters(view, series)
        widened = {box: with_margin(box, series.shape, p, float(p.time)) for box in boxes}
        boxes = _within_work(widened, len(view.entry["rounds"]), share, budget)
        read = {box: _halves(view, series, widened[box]) for box in boxes}
        before = [_cropped(read[box], widened[box], box) for box in boxes]
        after = [_cropped(_filtered(read[box], p, view), widened[box], box) for box in boxes]
        obstacle = None
    except InputError as error:
        before, after, obstacle = [_halves(view, series, box) for box in boxes], [], str(error)
    curves = [
        shell_correlation(_normalised(pairs, view, sample), spacing, max(boxes[0].shape))
        for pairs in filter(None, (before, after))
    ]
    return Correlation(curves[0], curves[1] if after else None, tuple(boxes), obstacle)


def _boxes(sample: Sample, view: ImageView, budget: ReadBudget) -> list[Box]:
    """The boxes to correlate: around the fullest patches, and apart from each other."""
    shape = view.run.shape
    side = _SIDE_3D if len(long_axes(shape, 17)) == 3 else _SIDE_2D
    middle = middle_of(shape)
    sides = budget.box_around(middle, (side,) * 3, shape).shape

    def rank(each: tuple[np.ndarray, Box]) -> tuple[float, float]:
        distance = np.abs(np.add(each[1].start, each[1].stop) / 2 - middle).sum()
        return round(float(np.isnan(each[0]).mean()), 1), distance

    chosen: list[Box] = []
    for _, patch in sorted(zip(sample.patches, sample.boxes, strict=True), key=rank):
        centre = tuple((a + b) // 2 for a, b in zip(patch.start, patch.stop, strict=True))
        box = centred(centre, sides, shape)
        if not any((box & other).size for other in chosen):
            chosen.append(box)
    return chosen[:_MOST_BOXES]


def _within_work(
    widened: dict[Box, Box], rounds: int, share: float, budget: ReadBudget
) -> list[Box]:
    work = itertools.accumulate(2 * each.size * rounds for each in widened.values())
    costs = itertools.accumulate(map(budget.cost, widened.values()))
    fits = (w <= _MOST_WORK * share and c <= budget.most for w, c in zip(work, costs, strict=True))
    return list(widened)[: max(1, sum(fits))]


def _parameters(view: ImageView, series: Series) -> Parameters:
    keys, volume = dict(view.entry["parameters"]), series.volume
    keys |= {k: in_zyx_order(tuple(v), volume) for k, v in keys.items() if isinstance(v, list)}
    keys["time"] = view.run.record.get("snapshot", keys["time"]) if view.entry["rounds"] else 0
    dimension = len(volume.spatial_axes)
    if ":" in keys["method"]:
        given = view.run.given
        keys["method"] = load_method(given.diffusion.method) if given else ""
        if method_digest(keys["method"], dimension) != view.run.identity["the method's code"]:
            raise InputError(_FOREIGN_CODE)
    return checked_parameters(dimension, spacing=volume.geometry.spacing, **keys)


def _halves(view: ImageView, series: Series, box: Box) -> Pair:
    assert series.other_half
    first, second = (
        view.as_filtered(replace(series, volume=half, other_half=None)).read(box)
        for half in (series.volume, series.other_half)
    )
    gaps = np.where(np.isnan(first) | np.isnan(second), np.float32(np.nan), np.float32(0))
    return first + gaps, second + gaps


def _filtered(pair: Pair, p: Parameters, view: ImageView) -> Pair:
    def one(values: np.ndarray) -> np.ndarray:
        with _AsRecorded(values.copy(), p, view.entry["rounds"]) as state:
            run_rounds(state)
        return state.values

    return (one(pair[0]), one(pair[1])) if p.time else pair


def _cropped(pair: Pair, box: Box, inner: Box) -> Pair:
    return Patch(pair[0], box)[inner], Patch(pair[1], box)[inner]


def _normalised(pairs: list[Pair], view: ImageView, sample: Sample) -> list[Pair]:
    def one(values: np.ndarray) -> np.ndarray:
        return (values[view.own_channels] - sample.centre) / sample.unit

    return [(one(first), one(second)) for first, second in pairs]
