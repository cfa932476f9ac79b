"""Try several settings on a small region, before a long run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from bigdiffuse.boxes import Box
from bigdiffuse.engine.inputs import MarkedImage
from bigdiffuse.engine.verdict import described
from bigdiffuse.errors import InputError
from bigdiffuse.pictures.regions import interesting_region, with_margin
from bigdiffuse.pictures.tiles import Tile, filtered_tiles
from bigdiffuse.scheme.checks import number
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import SCALES, EigenvalueFunction, Parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.tuning.choice import Choice, Findings, rounded
from bigdiffuse.tuning.chooser import Chooser
from bigdiffuse.tuning.sample import draw_sample
from bigdiffuse.tuning.trials import gaussian

if TYPE_CHECKING:
    import PIL.Image

    from bigdiffuse.pictures.sheets import HardPart

_MOST_TILES = 64
# In voxels squared. Longer times are shown only if they are recommended or asked for.
_LONGEST_TRIAL = 32
_RESCALED = (
    "This preview is approximate: with rescale_trace, the threshold is relative to the strongest "
    "edge, and the region's is not the whole image's. With threshold: auto, or an absolute "
    "threshold and rescale_trace: false, tiles match the full run."
)


@dataclass(frozen=True, eq=False)
class PreviewSheet:
    picture: PIL.Image.Image
    region: Box
    recommended: Parameters
    # Row by row.
    tiles: tuple[Tile, ...]
    notices: tuple[str, ...]
    # The number of rounds of the recommended tile.
    rounds: int
    findings: Findings | None


def preview(
    image: Image,
    chooser: Chooser,
    *,
    choose: Callable[[Chooser], Choice] = Chooser.choose,
    region: Box | None = None,
    methods: Sequence[str | EigenvalueFunction] = (),
    thresholds: Sequence[float] = (),
    times: Sequence[float] = (),
    threads: int = 1,
    axes: str = "zyx",
    notes: Sequence[str] = (),
) -> PreviewSheet:
    """Filter a region (z, y, x) with the chooser's setting and others, and draw the results.

    The others are its neighbours along each parameter, or with any list given, methods or
    thresholds against times. `thresholds` are relative if the setting has `rescale_trace`.
    """
    from bigdiffuse.pictures.sheets import Comparison, contact_sheet

    wanted = chooser.request.parameters
    _check_request(image, wanted, region, methods, thresholds, times)
    choice = choose(chooser)
    best = chooser.with_threshold(choice.parameters)
    if methods or thresholds or times:
        times = sorted({float(best.time), *map(float, times or _times_around(best))})
        rows = _row_settings(best, methods, thresholds, chooser)
        settings = [[p.with_values(time=time) for time in times] for p in rows]
    else:
        settings = [[best], *_neighbours(best)]
    image = MarkedImage(image.shape, image, None, None, best.artefacts)
    is_series = any(chooser.sample.time_points)
    sample = draw_sample([image], wanted) if is_series else chooser.sample
    hard_parts = [] if region else list(_hard_parts(chooser, best, threads))
    region = region or interesting_region(sample, image.shape, wanted)
    every = [p for row in settings for p in row]
    widest = max(every, key=lambda p: max(p.noise_scale) + max(p.feature_scale))
    box = with_margin(region, image.shape, widest, max(float(p.time) for p in every))
    source = Patch(image.read(box), box)
    tiles = _tiles(source, region, every, threads, sample.padded)
    tiles = {p: replace(tile, axes=axes) for p, tile in tiles.items()}
    approximate = best.rescale_trace and box != Box.of_shape(image.shape)
    lines = [*notes, f"Region {described(region, best.dimension)}" + approximate * " (approximate)"]
    lines += [f"Noise: {choice.findings}"] if choice.findings else []
    blurred = None
    if found := chooser.best_gaussian():
        caption = f"The best Gaussian, of width {found[0]:.2g}: predicted gain {found[1]:.1f} dB"
        blurred = Comparison(caption, Patch(gaussian(source.values, found[0], best), box)[region])
    shown = [[tiles[p] for p in row] for row in settings]
    picture = contact_sheet(source[region], shown, tiles[best], blurred, lines, hard_parts)
    notices, ordered = choice.notices + (_RESCALED,) * approximate, tuple(tiles[p] for p in every)
    if box != Box.of_shape(image.shape) and not approximate:
        notices += _about_uncertain(ordered)
    return PreviewSheet(
        picture, region, best, ordered, notices, tiles[best].rounds, choice.findings
    )


def _hard_parts(chooser: Chooser, p: Parameters, threads: int) -> Iterator[HardPart]:
    from bigdiffuse.pictures.sheets import HardPart

    for name, time_point, region in chooser.extremes():
        image = chooser.images[time_point]
        image = MarkedImage(image.shape, image, None, None, p.artefacts)
        box = with_margin(region, image.shape, p, float(p.time))
        source = Patch(image.read(box), box)
        (tile,) = filtered_tiles(source, region, p, [float(p.time)], threads, chooser.sample.padded)
        when = f" at time point {time_point}" * (len(chooser.images) > 1)
        caption = f"The {name} part: {described(region, p.dimension)}{when}"
        yield HardPart(caption, source[region], tile.values)


def _tiles(
    source: Patch, region: Box, settings: Sequence[Parameters], threads: int, padded: bool
) -> dict[Parameters, Tile]:
    """The tile of each setting. Settings that differ only in their time share a run."""
    times: dict[Parameters, set[float]] = {}
    for p in settings:
        times.setdefault(replace(p, time=0.0), set()).add(float(p.time))
    runs = (filtered_tiles(source, region, p, sorted(t), threads, padded) for p, t in times.items())
    return {tile.parameters: tile for run in runs for tile in run}


def _neighbours(p: Parameters) -> list[list[Parameters]]:
    """Settings around `p`: a row with less of each parameter in turn, and a row with more."""
    rows = []
    for power, time in zip((-1, 1), _times_around(p), strict=True):
        row = [p.with_values(time=time)]
        if isinstance(p.method, str):
            row.insert(0, p.with_values(threshold=rounded(float(p.threshold) * 3**power, 3)))
        for key in SCALES:
            scales = [rounded(scale * 2**power, 3) for scale in getattr(p, key)]
            row.append(p.with_values(**{key: scales}))
        rows.append(row)
    return rows


def _about_uncertain(tiles: Sequence[Tile]) -> tuple[str, ...]:
    rows = (f"{t.parameters.method} at {t.parameters.threshold:g}" for t in tiles if t.uncertain)
    names = ", ".join(dict.fromkeys(rows))
    notice = (
        f"The tiles of {names} are approximate: such a low threshold takes all the noise for "
        "structure, and the full run may then take shorter steps and smooth more."
    )
    return (notice,) if names else ()


def _check_request(
    image: Image,
    p: Parameters,
    region: Box | None,
    methods: Sequence,
    thresholds: Sequence[float],
    times: Sequence[float],
) -> None:
    for method in methods:
        p.with_values(method=method)
    for threshold in thresholds:
        number("threshold", threshold, above=0)
    for time in times:
        p.with_values(time=number("time", time, least=0))
    if region is not None:
        with_margin(region, image.shape, p, max(times, default=0))
    if thresholds and not any(isinstance(method, str) for method in (p.method, *methods)):
        raise InputError("A method that is a function takes no threshold. Leave thresholds out.")
    count = max(1, len(methods)) * max(1, len(thresholds)) * (len(times) or 3)
    if count > _MOST_TILES:
        raise InputError(
            f"That makes {count} tiles, and a preview holds {_MOST_TILES}. Give fewer methods, "
            "thresholds or times."
        )


def _row_settings(
    best: Parameters,
    methods: Sequence[str | EigenvalueFunction],
    thresholds: Sequence[float],
    chooser: Chooser,
) -> list[Parameters]:
    listed, given = [best.with_values(method=m).method for m in methods], chooser.request.parameters
    rows = []
    for method in dict.fromkeys(listed if best.method in listed else [best.method, *listed]):
        other = replace(best, method=method, threshold=given.threshold)
        own = best if method == best.method else chooser.with_threshold(other)
        if not isinstance(method, str) or (methods and not thresholds):
            rows.append(own)
            continue
        values = set(thresholds or (rounded(float(own.threshold) * k, 3) for k in (1 / 3, 3)))
        values |= {float(own.threshold)} if method == best.method else set()
        rows += [own.with_values(threshold=value) for value in sorted(values)]
    return rows


def _times_around(p: Parameters) -> list[float]:
    time, unit = float(p.time), p.length_unit**2
    if time == 0:
        return [rounded(0.5 * unit, 2), rounded(2 * unit, 2)]
    factors = (1 / 3, 3) if 3 * time <= _LONGEST_TRIAL * unit else (1 / 9, 1 / 3)
    return [rounded(time * factor, 2) for factor in factors]
