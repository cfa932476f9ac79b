"""`diffuse`: the filter itself."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

from bigdiffuse.api.arrays import AnyArray, ArrayImage
from bigdiffuse.api.named_axes import Images
from bigdiffuse.api.runner import Runner, range_of
from bigdiffuse.engine.report import Report, about_stepping
from bigdiffuse.scheme.parameters import (
    DECLARED,
    EigenvalueFunction,
    Parameters,
    checked_parameters,
)
from bigdiffuse.scheme.request import ParameterRequest
from bigdiffuse.scheme.setup import Setup, needs_range

logger = logging.getLogger("bigdiffuse")


def diffuse(
    image: AnyArray,
    *,
    method: str | EigenvalueFunction = "cEED",
    time: float | str | Sequence[float] = 2.0,
    threshold: float | str | Sequence[float] = "auto",
    noise_scale: float | Sequence[float] = 0.5,
    feature_scale: float | Sequence[float] = 2.0,
    exponent: float = 2.0,
    alpha: float = 0.01,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | str | None = None,
    mask: AnyArray | None = None,
    adimensionize: bool = True,
    rescale_trace: bool | None = None,
    steps_per_update: int = 5,
    cfl_ratio: float = 0.7,
    time_step: str = "measured",
    time_per_update: float = 1.0,
    noise_level: float | None = None,
    padding: float | None = None,
    saturation: float | None = None,
    hot_voxels: str | None = None,
    return_report: bool = False,
    threads: int | None = None,
    halo_tolerance: float = 1e-6,
    scratch: str | os.PathLike | None = None,
) -> Any:
    """Remove noise and keep edges, by du/dt = div(D grad u) with no flux through the border.

    D has the eigenvectors of the image's structure tensor, and is rebuilt every few steps.
    Lengths count in the finest voxel side, or in the spacing's unit without `adimensionize`.

    Args:
        image: A NumPy, Dask or xarray array with 2 or 3 spatial axes. It is not modified.
            An xarray's dimensions t or time, and c or channel, are not spatial: each time point
            and channel is filtered on its own. What `tune` chooses can then be a list, with a
            value for each channel.
        method: "cEED" and "EED" smooth everywhere except across edges. "cCED" and "CED" smooth
            only along fibres and sheets. "isotropic" stops at edges in all directions. A
            function maps ascending eigenvalues (..., d) of the structure tensor to those of D.
        time: How long to diffuse, in length squared, or "auto". Flat regions are blurred like
            by a Gaussian of width sqrt(2 time).
        threshold: The eigenvalue above which structure counts (the paper's lambda). Higher
            smooths more with the EED methods. "auto" estimates an absolute one from the noise.
        noise_scale: The width of the Gaussian before the gradient (sigma), a length.
        feature_scale: The width over which orientation is averaged (rho), a length.
        exponent: How sharply diffusion switches at the threshold.
        alpha: The diffusivity that remains in blocked directions.
        spacing: The voxel size along each spatial axis, in array order.
        channel_axis: The axis of colour or vector components, or its name. They share one tensor.
        mask: Where it is 0, voxels keep their value and influence nothing. So do NaN and
            infinite voxels.
        adimensionize: Divide the spacing by its smallest entry.
        rescale_trace: Make the threshold relative to the image's largest trace, as ITK does.
            None follows `adimensionize`, but is off for an automatic threshold.
        steps_per_update: Steps between two rebuilds of D.
        cfl_ratio: The step, as a share of the longest that keeps values within their range.
        time_step: "measured" finds the longest step anew in each round, as ITK does. "fixed" takes
            the one that suits plain diffusion, and so needs no look at the whole image.
            "chebyshev" builds on that, and crosses a long round in the square root of the steps.
            It denoises as well and is the fastest, but keeps the range only nearly.
        time_per_update: With "chebyshev", the time between two rebuilds of D, in length squared.
            It takes the place of `steps_per_update`.
        noise_level: The threshold holds where the input's local noise has this level, and is
            multiplied by (local level / noise_level)^2 elsewhere. For white noise, the level is
            its standard deviation.
        padding: Flat regions of this value, such as those outside a CT's circle, are masked.
            Voxels that have the value by chance are not.
        saturation: Voxels of this value, the most that the detector counts, are masked.
        hot_voxels: "keep" masks single voxels that lie far above their plane's neighbours.
            "repair" gives them the median of those first.
        return_report: Also return a `Report` of the rounds. With time or channel dimensions it
            is a list of them, by time point and then by channel.
        threads: For NumPy: how many to use; by default one for each usable core.
        halo_tolerance: For Dask: the influence that a halo may leave out. With 0, any chunks
            give the NumPy result bit for bit.
        scratch: For Dask: a folder that holds the state between rounds, in place of memory.
            The result reads from it, so remove it afterwards.

    Returns:
        An array of the image's kind and shape: float32, or float64 for float64 input. With a
        fixed or Chebyshev step and an absolute threshold a Dask array stays lazy. Otherwise each
        round depends on reductions over the last, so it is computed during the call.

    Examples:
        >>> import numpy as np, bigdiffuse
        >>> edge = np.repeat([[0.0, 1.0]], 32, axis=1).repeat(64, axis=0)
        >>> noisy = edge + np.random.default_rng(0).normal(0, 0.1, edge.shape)
        >>> smooth = bigdiffuse.diffuse(noisy, time=5, threshold=0.05)
        >>> bool(np.std(smooth - edge) < np.std(noisy - edge) / 3)
        True
    """
    given = {name: value for name, value in locals().items() if name in DECLARED}
    images = Images(image, channel_axis, mask)
    groups = [checked_parameters(images.dimension, **own) for own in images.for_each_channel(given)]
    # Each image needs a scratch folder of its own.
    runners = [Runner.checked(threads, halo_tolerance, scratch) for _ in images.each]
    groups = [_chosen(images, group, own, runners[0].threads) for group, own in enumerate(groups)]
    results, reports = zip(*map(_filtered, images.each, cycle(groups), runners), strict=True)
    for warning in about_stepping([vars(report) for report in reports]):
        logger.warning(warning)
    result = images.joined(results)
    return (result, images.reported(reports)) if return_report else result


def _chosen(images: Images, group: int, parameters: Parameters, threads: int) -> Parameters:
    """A channel's parameters, with automatic values that all its time points share."""
    if not parameters.needs_choice:
        return parameters
    from bigdiffuse.tuning import Chooser

    time_points = images.each[group :: images.groups]
    choice = Chooser(time_points, ParameterRequest(parameters), threads).choose()
    for notice in choice.notices:
        logger.warning(images.about_channel(group, notice))
    return choice.parameters


def _filtered(
    source: ArrayImage, parameters: Parameters, runner: Runner
) -> tuple[AnyArray, Report]:
    if parameters.artefacts.are_given and parameters.time != 0:
        source.treat(parameters.artefacts)
    setup = Setup(parameters, source.shape, source.channels, source.dtype, None)
    if not source.lazy or needs_range(parameters, source.dtype, runner.halo_tolerance):
        setup = replace(setup, range=range_of(values := source.marked()))
    if source.lazy and parameters.is_local:
        return source.filtered_lazily(setup, runner.halo_tolerance)
    values, report = runner.run(values, setup)
    return source.restored(values, setup.values), report
