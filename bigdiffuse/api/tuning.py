"""`tune`: the settings with which `diffuse` removes the most noise."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Sequence
from typing import Any

from bigdiffuse.api.arrays import AnyArray
from bigdiffuse.api.named_axes import Images
from bigdiffuse.api.nonlinear import diffuse
from bigdiffuse.api.runner import Runner
from bigdiffuse.engine.inputs import Halves
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import DECLARED, OPTIONAL, TUNED, Parameters
from bigdiffuse.scheme.request import checked_request, usual_stepping
from bigdiffuse.tuning import Chooser

logger = logging.getLogger("bigdiffuse")


def tune(
    image: AnyArray,
    *,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | str | None = None,
    mask: AnyArray | None = None,
    other_half: AnyArray | None = None,
    strength: float = 1.0,
    **held: Any,
) -> dict[str, Any]:
    """Choose the threshold, both scales, the time and its rounds with the least estimated error.

    It filters a fixed sample of patches with one setting after another, and scores each by
    Monte-Carlo SURE: `|f(y) - y|^2 + 2 b . (f(y + e b) - f(y)) / e`, where b is distributed like
    the noise. Among settings within 0.1 dB it takes the cheapest. The work does not grow with the
    image, and the choice is the one that `bigdiffuse run` makes.

    Args:
        image: As for `diffuse`. Of a Dask array, only the sample is computed.
        spacing: As for `diffuse`.
        channel_axis: As for `diffuse`.
        mask: As for `diffuse`.
        other_half: An independent half of the same scan, in the image's shape. Their difference
            gives the noise exactly. The settings are then for `(image + other_half) / 2`.
        strength: Tune as if the noise were this many times as large. Above 1 gives a smoother
            image to look at or segment, and below 1 a gentler one to measure.
        held: Any other keyword arguments of `diffuse`. They keep their value, unless it is "auto".
            The time step is "chebyshev", unless `steps_per_update` is among them.

    Returns:
        Keyword arguments for `diffuse`: those that were given, and those that were chosen. They
        include `noise_level`, `padding`, `saturation` and `hot_voxels` if the image calls for them.
        An xarray's time points share their settings. Where its channels differ, the value is a
        list with one for each.

    Examples:
        >>> import numpy as np, bigdiffuse
        >>> edge = np.repeat([[0.0, 1.0]], 32, axis=1).repeat(64, axis=0)
        >>> noisy = edge + np.random.default_rng(0).normal(0, 0.1, edge.shape)
        >>> smooth = bigdiffuse.diffuse(noisy, **bigdiffuse.tune(noisy))
        >>> bool(np.std(smooth - edge) < np.std(noisy - edge) / 4)
        True
    """
    if unknown := sorted(held.keys() - inspect.signature(diffuse).parameters.keys()):
        raise TypeError(f"tune() got an unexpected keyword argument {unknown[0]!r}")
    images = Images(image, channel_axis, mask)
    options = {key: held[key] for key in held.keys() & DECLARED.keys()}
    options = options | usual_stepping(options, tunes=True) | {"spacing": spacing}
    requests = [
        checked_request(images.dimension, own, tunes=True, strength=strength)
        for own in images.for_each_channel(options)
    ]
    threads = Runner.checked(held.get("threads"), 0, None).threads
    sources: Sequence[Image] = images.each
    differences: Sequence[Image] = ()
    if other_half is not None:
        pairs = list(zip(images.each, images.of_other_half(other_half), strict=True))
        sources, differences = ([Halves(a.shape, a, b, sign) for a, b in pairs] for sign in (1, -1))
    chosen = []
    for group, request in enumerate(requests):
        own = slice(group, None, images.groups)
        choice = Chooser(sources[own], request, threads, differences[own]).choose()
        for notice in choice.notices:
            logger.warning(images.about_channel(group, notice))
        chosen.append(choice.parameters)
    keys = ["method", "threshold", *(k for k in TUNED if k not in (*OPTIONAL, "time_per_update"))]
    keys += ["rescale_trace", "time_step"]
    keys += ["time_per_update", "cfl_ratio"] if chosen[0].is_chebyshev else []
    settings = {key: _setting(key, chosen) for key in keys}
    given = {"spacing": spacing, "channel_axis": channel_axis, "mask": mask}
    given |= {key: _setting(key, chosen) for key in OPTIONAL}
    kept = {key: value for key, value in held.items() if key not in (*settings, *OPTIONAL)}
    return settings | kept | {key: value for key, value in given.items() if value is not None}


def _setting(key: str, channels: Sequence[Parameters]) -> Any:
    """One value if the channels agree, and else a list as a configuration has it."""
    first, *others = values = [getattr(each, key) for each in channels]
    if all(each == first for each in others):
        return first[0] if DECLARED[key].per_axis and len(set(first)) == 1 else first
    if not DECLARED[key].per_channel:
        raise InputError(f"These settings give the channels different values of {key}. Set it.")
    return [False if each is None else each for each in values]
