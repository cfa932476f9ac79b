"""Tells structure from background by the structure tensor's trace, whether it is bright or dark."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from bigdiffuse.engine.in_memory import swept_in_memory
from bigdiffuse.engine.inputs import MarkedImage
from bigdiffuse.kernels.layout import COMPONENTS
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.request import ParameterRequest
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import StructureSweep
from bigdiffuse.tuning.analysis import SampleAnalysis
from bigdiffuse.tuning.sample import inner

logger = logging.getLogger("bigdiffuse")

# The share of background that is worth a warning.
_MUCH = 0.25
# The histogram of the traces' logarithms: a bin's width, and its smoothing in bins.
_BIN, _SMOOTHING = 0.05, 3
# A peak counts if it stands out by this share of the highest.
_PROMINENCE = 0.05
# Structure lies this many of the background's deviations above it, and at least this factor.
_DEVIATIONS, _LEAST_FACTOR = 3.5, 2.0
# With a smaller share above that, the peak is not the background's.
_LEAST_STRUCTURE = 0.005
# Then the noise reaches this factor above this quantile of the traces.
_TAIL_FACTOR, _LOWEST = 4.0, 0.02
# The fringe ends at this share of the structure's median, but within this factor of the noise.
_OF_MEDIAN, _MOST_FRINGE = 0.85, 2.5


class Background(NamedTuple):
    """What a sample shows of the voxels whose direction is that of the noise, or of a border."""

    padding: float | None = None
    # Below this root of S's trace, a voxel is background. The trace itself could overflow.
    least_gradient: float = 0.0
    # The share of the voxels with a direction that are.
    share: float = 0.0

    def tell(self, is_left_out: bool, which: str = "") -> None:
        """Log what is left out, or warn of what is not."""
        padding = "" if self.padding is None else f"padding of the value {self.padding:g}"
        background = f"background (about {self.share:.0%} of the voxels with a direction)"
        counts = self.share > (0 if is_left_out else _MUCH)
        if not (found := " and ".join(filter(None, (padding, background * counts)))):
            if is_left_out:
                logger.warning("No background%s stands apart, so no voxel is left out.", which)
        elif is_left_out:
            logger.info("Left out%s: %s.", which, found)
        else:
            logger.warning(
                "The statistics%s include %s, which biases them. To leave that out, set "
                "input.mask: auto (--mask auto).",
                which,
                found,
            )


def find_background(images: Sequence[Image], p: Parameters) -> Background:
    """Noise gives a narrow peak at the low end of the traces, and structure lies well above it."""
    analysis = SampleAnalysis(images, ParameterRequest(p, frozenset({"padding"})), ())
    sample, padding = analysis.sample, analysis.artefacts.padding
    marked = [MarkedImage(each.shape, each, None, None, Artefacts(padding)) for each in images]
    places = zip(sample.time_points, sample.boxes, strict=True)
    logs = np.concatenate([[], *(_log_traces(marked[t].read(box), p) for t, box in places)])
    if sample.flat or not logs.size or (noise := _top_of_noise(logs)) is None:
        return Background(padding)
    # Around a fibre lies a fringe where the noise still sways the direction.
    fringe = np.log(_OF_MEDIAN) + np.median(logs[logs >= noise])
    clear = np.clip(fringe, noise, noise + np.log(_MOST_FRINGE))
    share = round(float(np.mean(logs < clear)), 3)
    return Background(padding, float(f"{np.exp(clear / 2):.4g}"), share)


def _top_of_noise(logs: np.ndarray) -> float | None:
    """The logarithm of the largest trace that noise gives. None if the image is alike all over."""
    peak, lowest = _lowest_peak(logs), np.quantile(logs, _LOWEST)
    # From the half-normal's median, on the side that structure does not reach.
    deviation = np.median(peak - logs[logs <= peak]) / 0.6745 if logs.min() <= peak else 0.0
    top = peak + max(_DEVIATIONS * deviation, np.log(_LEAST_FACTOR))
    if np.mean(logs >= top) >= _LEAST_STRUCTURE:
        return float(top)
    # In dense structure the peak is its own, and the gaps are a long tail below it.
    top = lowest + np.log(_TAIL_FACTOR)
    return float(top) if peak > top + np.log(_LEAST_FACTOR) else None


def _log_traces(values: np.ndarray, p: Parameters) -> np.ndarray:
    """The logarithms of a patch's traces that are not 0, in the image's own units."""
    setup = Setup.of(values, replace(p, time_step="measured"))
    if setup.values.is_flat:
        return np.zeros(0)
    tensors = swept_in_memory(StructureSweep(setup), values, setup, len(COMPONENTS[p.dimension]), 1)
    traces = tensors[: p.dimension].sum(axis=0, dtype=np.float64)[inner(values.shape)]
    return np.log(traces[traces > 0]) - 2 * np.log(setup.gain)


def _lowest_peak(logs: np.ndarray) -> float:
    # With empty bins at both ends, so that a peak there is found too.
    edges = np.arange(logs.min() - 1, logs.max() + 1, _BIN)
    counts = ndimage.gaussian_filter1d(np.histogram(logs, edges)[0].astype(float), _SMOOTHING)
    peaks = signal.find_peaks(counts, prominence=_PROMINENCE * counts.max())[0]
    return float(edges[peaks[0]] + _BIN / 2)
