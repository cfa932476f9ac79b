"""From the inspection of an image to the places where noise was left or structure removed.

Noise was also left in a region or time point that lags: it is much noisier than the quietest
fifth, and has lost a much smaller share than those have.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.scheme.inspection import FIGURES, Row, added, regions_of
from bigdiffuse.scheme.parameters import Parameters

Json = dict[str, Any]

NOISE_LEFT, STRUCTURE_REMOVED = "noise left", "structure removed"
_FLAGGED = {NOISE_LEFT: "noisy cells", STRUCTURE_REMOVED: "damaged cells"}
# The faulty cells that a square of 3 x 3 regions needs. Single ones are flagged by chance.
_LEAST_SHARE, _FEWEST_CELLS = 0.5, 4
_MOST_PLACES = 3
_COMPARED = "noise", "removed", "left"
# The share of the parts that are quiet, and how a part that lags differs from those.
_QUIET, _NOISIER, _LAGGING, _SOME_LEFT = 0.2, 1.7, 0.68, 0.25
# The least time x the free diagonal. A shorter time leaves the finest noise on purpose.
_ENOUGH_TIME = 2.7
_ADVICE = {
    NOISE_LEFT: "Noise was left{}: the filter took it for structure. Raise the threshold, or "
    "leave it to tuning, which can make it follow the noise.",
    STRUCTURE_REMOVED: "Structure was removed{}: small features that plainly stood out of the "
    "noise have lost over half their height. Lower the threshold, the time or the strength.",
}


def summary_of(rows: list[Row], shape: Index, p: Parameters) -> Json | None:
    """What the record keeps. None if no part of the image shows any noise."""
    if not rows:
        return None
    grid, table = regions_of(shape), np.array(added(rows))
    dense = np.zeros((len(FIGURES), len(grid)))
    dense[:, table[:, 0].astype(int)] = table.T[1:]
    sums = dict(zip(FIGURES, dense.reshape(-1, *grid.counts), strict=True))
    scores = {
        NOISE_LEFT: sums["left"] / np.maximum(sums["cells"], 1),
        STRUCTURE_REMOVED: sums["lost"] / np.sqrt(np.maximum(sums["plain"] * sums["cells"], 1)),
    }
    lagging = _lagging(*(_ratio(sums[key], sums["cells"]) for key in _COMPARED))
    sums[_FLAGGED[NOISE_LEFT]] = np.where(lagging, sums["cells"], sums[_FLAGGED[NOISE_LEFT]])
    kinds = list(_FLAGGED)[0 if _removes_noise(p) else 1 :]
    flagged = {kind: _flagged(sums[_FLAGGED[kind]], sums["cells"]) for kind in kinds}
    worst = {kind: scores[kind] * (flagged[kind] if flagged[kind].any() else 1) for kind in kinds}
    states = sum(flagged[kind].any(axis=0) * (1 + (kind != NOISE_LEFT)) for kind in kinds)
    return _means(sums, None) | {
        "places": [place for kind in kinds for place in _places(kind, flagged[kind], sums, grid)],
        "worst": {
            kind: _corners(grid.box(tuple(np.argwhere(score == score.max())[0])))
            for kind, score in worst.items()
            if score.any()
        },
        "region": list(grid.cell),
        "profile": _means(sums, (1, 2)),
        # 1 where noise was left at some z, 2 where structure was removed, and 3 for both.
        "map": _means(sums, 0) | {"flags": np.asarray(states).tolist()},
    }


def compare_time_points(summaries: Sequence[Json], shape: Index) -> None:
    """Flag the time points of one channel that lag behind the quieter ones."""
    figures = (np.array([each[key] for each in summaries], float) for key in _COMPARED)
    for summary, lags in zip(summaries, _lagging(*figures), strict=True):
        is_named = any(place["kind"] == NOISE_LEFT for place in summary["places"])
        if lags and NOISE_LEFT in summary["worst"] and not is_named:
            place = {"kind": NOISE_LEFT, "box": _corners(Box.of_shape(shape)), "share": 1.0}
            summary["places"] = [*summary["places"], place]


def without_details(summary: Json) -> Json:
    return {key: value for key, value in summary.items() if key not in ("profile", "map")}


def flagged_share(image: Mapping[str, Any]) -> float:
    """The share of an image of a record that lies in flagged places."""
    return sum(place["share"] for place in image.get("inspection", {}).get("places", ()))


def about_places(images: Sequence[Mapping[str, Any]], dimension: int) -> list[str]:
    """A warning for each kind of fault and channel group, given the images of a record."""
    warnings, groups = [], sorted({image["channel_group"] for image in images})
    for group, kind in itertools.product(groups, _ADVICE):
        found = [
            (image["time_point"], place)
            for image in images
            for place in image.get("inspection", {}).get("places", ())
            if (image["channel_group"], place["kind"]) == (group, kind)
        ]
        if not found:
            continue
        worst = max(found, key=lambda each: each[1]["share"])[0]
        places = [place for time_point, place in found if time_point == worst]
        percent = float(f"{100 * sum(place['share'] for place in places):.2g}")
        where = " and in ".join(described(Box(*map(tuple, p["box"])), dimension) for p in places)
        text = f" in {where} ({percent:g}% of what was inspected)"
        if len(images) > len(groups):
            text += f" at time point {worst}{_other_times({each[0] for each in found} - {worst})}"
        warnings.append(_ADVICE[kind].format(text + f" of channel {group}" * (len(groups) > 1)))
    return warnings


def described(box: Box, dimension: int) -> str:
    ranges = [f"{axis} {a}:{b}" for axis, a, b in zip("zyx", box.start, box.stop, strict=True)]
    return ", ".join(ranges[-dimension:])


def _other_times(times: set[int]) -> str:
    if len(times) > 1:
        return f", and at {len(times)} more from {min(times)} to {max(times)}"
    return f", and at {min(times)}" if times else ""


def _removes_noise(p: Parameters) -> bool:
    """Whether all noise should go. The CED methods leave it wherever there is no orientation."""
    is_long = float(p.time) / p.length_unit**2 * p.free_diagonal > _ENOUGH_TIME
    return is_long and p.method in ("EED", "cEED", "isotropic")


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sums / np.where(counts > 0, counts, np.nan)


def _lagging(noise: np.ndarray, removed: np.ndarray, left: np.ndarray) -> np.ndarray:
    """The noisier parts that have lost a far smaller share of their noise than the quiet ones."""
    is_quiet = noise <= np.nanquantile(noise, _QUIET)
    usual = np.median(removed[is_quiet] / noise[is_quiet])
    is_noisier = noise > _NOISIER * np.median(noise[is_quiet])
    return is_noisier & (removed < _LAGGING * usual * noise) & (left > _SOME_LEFT)


def _means(sums: Mapping[str, np.ndarray], axis: int | Index | None) -> Json:
    """The figures' means over the cells, with None where there is no cell."""

    def rounded(values: Any) -> Any:
        if np.ndim(values):
            return [rounded(each) for each in values]
        return float(f"{values:.3g}") if np.isfinite(values) else None

    cells = sums["cells"].sum(axis)
    return {key: rounded(_ratio(sums[key].sum(axis), cells)) for key in _COMPARED}


def _flagged(faulty: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The regions that are faulty themselves, amid others that are."""
    from scipy import ndimage

    found = np.zeros(cells.shape, bool)
    for square in (1, 3, 3), (3, 1, 3), (3, 3, 1):
        bad, every = (
            ndimage.correlate(a, np.ones(square), mode="constant") for a in (faulty, cells)
        )
        is_dense = (bad >= _LEAST_SHARE * every) & (bad >= _FEWEST_CELLS)
        found |= ndimage.maximum_filter(is_dense, square)
    own = 2 * faulty >= np.maximum(cells, 1)
    # Where a region has many cells, it needs no neighbours.
    return own & (found | (faulty >= 3 * _FEWEST_CELLS))


def _places(
    kind: str, flagged: np.ndarray, sums: Mapping[str, np.ndarray], grid: Grid
) -> Iterator[Json]:
    from scipy import ndimage

    labels = ndimage.label(flagged, np.ones((3, 3, 3)))[0]
    shares = np.bincount(labels.ravel(), sums["cells"].ravel())[1:] / sums["cells"].sum()
    extents = ndimage.find_objects(labels)
    for number in np.argsort(-shares, kind="stable")[:_MOST_PLACES]:
        regions = Box(*zip(*((axis.start, axis.stop) for axis in extents[number]), strict=True))
        box = grid.voxels(regions)
        yield {"kind": kind, "box": _corners(box), "share": float(f"{shares[number]:.3g}")}


def _corners(box: Box) -> list[list[int]]:
    return [list(map(int, box.start)), list(map(int, box.stop))]
