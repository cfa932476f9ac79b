"""`tune`: the settings with which `diffuse` removes the most noise."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Sequence
from typing import Any

from bigdiffuse.api.arrays import AnyArray, ArrayImage, as_array
from bigdiffuse.api.nonlinear import diffuse
from bigdiffuse.api.runner import Runner
from bigdiffuse.engine.inputs import Halves
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.parameters import DECLARED, OPTIONAL, TUNED
from bigdiffuse.scheme.request import checked_request, usual_stepping
from bigdiffuse.tuning import Chooser

logger = logging.getLogger("bigdiffuse")


def tune(
    image: AnyArray,
    *,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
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
    source = ArrayImage(image, channel_axis, mask)
    options = {key: held[key] for key in held.keys() & DECLARED.keys()}
    options = options | usual_stepping(options, tunes=True) | {"spacing": spacing}
    request = checked_request(source.dimension, options, tunes=True, strength=strength)
    threads = Runner.checked(held.get("threads"), 0, None).threads
    if other_half is None:
        chooser = Chooser([source], request, threads)
    else:
        other = ArrayImage(_checked_half(other_half, image), channel_axis, mask)
        mean, difference = (Halves(source.shape, source, other, sign) for sign in (1, -1))
        chooser = Chooser([mean], request, threads, [difference])
    choice = chooser.choose()
    for notice in choice.notices:
        logger.warning(notice)
    p = choice.parameters
    settings: dict[str, Any] = {"method": p.method, "threshold": p.threshold}
    for key in (key for key in TUNED if key not in (*OPTIONAL, "time_per_update")):
        value = getattr(p, key)
        settings[key] = value[0] if DECLARED[key].per_axis and len(set(value)) == 1 else value
    settings |= {"rescale_trace": p.rescale_trace, "time_step": p.time_step}
    if p.is_chebyshev:
        settings |= {"time_per_update": p.time_per_update, "cfl_ratio": p.cfl_ratio}
    given = {"spacing": spacing, "channel_axis": channel_axis, "mask": mask}
    given |= {key: getattr(p, key) for key in OPTIONAL}
    kept = {key: value for key, value in held.items() if key not in (*settings, *OPTIONAL)}
    return settings | kept | {key: value for key, value in given.items() if value is not None}


def _checked_half(other_half: AnyArray, image: AnyArray) -> AnyArray:
    other, shape = as_array("other_half", other_half), as_array("image", image).shape
    if other.shape != shape:
        raise InputError(f"other_half has the shape {other.shape}, but the image has {shape}.")
    return other
