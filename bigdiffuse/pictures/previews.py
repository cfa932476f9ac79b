"""Try several settings on a small region, before a long run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.pictures.regions import described, interesting_region, with_margin
from bigdiffuse.pictures.tiles import Tile, filtered_tiles
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import EigenvalueFunction, Parameters, number
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.tuning.choice import Chooser, rounded
from bigdiffuse.tuning.sample import draw_sample

if TYPE_CHECKING:
    import PIL.Image

_MOST_TILES = 64
# In voxels squared. Longer times are shown only if they are recommended or asked for.
_LONGEST_TRIAL = 32
_RESCALED = (
    "This preview is approximate: with rescale_trace, the threshold is relative to the strongest "
    "edge, and the region's is not the whole image's. With threshold: auto, or an absolute "
    "threshold and rescale_trace: false, tiles match the full run."
)


@dataclass(frozen=True, eq=False)
class Preview:
    picture: PIL.Image.Image
    region: Box
    recommended: Parameters
    # Row by row.
    tiles: tuple[Tile, ...]
    notices: tuple[str, ...]
    # Those of the recommended tile.
    rounds: int


def preview(
    image: Image,
    parameters: Parameters,
    *,
    region: Box | None = None,
    methods: Sequence[str | EigenvalueFunction] | None = None,
    thresholds: Sequence[float] | None = None,
    times: Sequence[float] | None = None,
    threads: int = 1,
    others: Sequence[Image] = (),
    fixed_time: bool = False,
) -> Preview:
    """Filter a region (z, y, x) with methods or thresholds against times, and draw the results.

    The recommended setting is `parameters` with its automatic values chosen on `others` (all
    the time points) or else on the image. Unless `fixed_time`, its time is chosen too. It is
    added to the lists that lack it. `thresholds` are relative if `parameters.rescale_trace`.
    """
    from bigdiffuse.pictures.sheets import contact_sheet

    wanted = parameters if fixed_time else replace(parameters, time="auto")
    _check_request(image, wanted, region, methods or (), thresholds or (), times or ())
    chooser = Chooser(others or [image], wanted, threads)
    choice = chooser.choose(wanted)
    best = _with_threshold(choice.parameters, chooser)
    settings = _row_settings(wanted, best, methods, thresholds, chooser)
    times = sorted({float(best.time), *map(float, times or _times_around(best))})
    sample = draw_sample([image], wanted) if len(others) > 1 else chooser.sample
    if region is None:
        region = interesting_region(sample, image.shape, wanted)
    box = with_margin(region, image.shape, wanted, times[-1])
    source = Patch(image.read(box), box)
    rows = [filtered_tiles(source, region, p, times, threads, sample.padded) for p in settings]
    tiles = tuple(tile for row in rows for tile in row)
    marked = next(tile for tile in tiles if tile.parameters == best)
    partial = box != Box.of_shape(image.shape)
    approximate = best.rescale_trace and partial
    title = described(region, best.dimension) + approximate * " (approximate: trace rescaling)"
    picture = contact_sheet(source[region], rows, marked, title)
    notices = choice.notices + (_RESCALED,) * approximate
    if partial and not approximate:
        notices += _about_uncertain(tiles)
    return Preview(picture, region, best, tiles, notices, marked.rounds)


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


def _with_threshold(p: Parameters, chooser: Chooser) -> Parameters:
    """The same parameters with a chosen threshold, even if their own time needs none."""
    timed = replace(p, time=p.length_unit**2) if p.time in (0, "auto") else p
    return replace(p, threshold=chooser.choose(timed).parameters.threshold)


def _row_settings(
    wanted: Parameters,
    best: Parameters,
    methods: Sequence[str | EigenvalueFunction] | None,
    thresholds: Sequence[float] | None,
    chooser: Chooser,
) -> list[Parameters]:
    listed = [wanted.with_values(method=method).method for method in methods or ()]
    rows = []
    for method in dict.fromkeys(listed if best.method in listed else [best.method, *listed]):
        own = _with_threshold(replace(wanted, method=method), chooser)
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
