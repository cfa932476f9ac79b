"""What deserves a look: in one output, and in one that stands out from its batch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from bigdiffuse.pictures.pages import Figures, IndexEntry, ReportSection

# What was removed, over the noise. It leaves room for an error in the noise's estimate.
_TOO_MUCH = 1.3
# The shift of the mean, over the standard deviation. Diffusion itself keeps the mean.
_SHIFTED = 0.1
_FEWEST_PEERS = 3
# An outlier differs from the median by this factor, and by so many robust deviations.
_LEAST_FACTOR, _DEVIATIONS = 1.5, 3.5
_COMPARED = {
    "noise_before": "The noise before filtering",
    "removed": "What was removed",
    "contrast": "The result's contrast",
}


def section_concerns(section: ReportSection) -> list[str]:
    return [_about(section, text) for text in _concerns(section.figures)]


def _about(section: ReportSection, text: str) -> str:
    return f"{section.title}: {text}" if section.title else text


def _concerns(figures: Figures) -> Iterator[str]:
    yield from figures.notices
    if not figures.voxels:
        yield "Every voxel that was sampled is masked or has no data."
    elif not figures.contrast:
        yield "The result has one value wherever it was sampled."
    if figures.removed is None:
        return
    if figures.is_filtered and figures.contrast and not figures.removed:
        yield "The filter changed no voxel that was sampled."
    if figures.noise_before and (ratio := figures.removed / figures.noise_before) > _TOO_MUCH:
        yield (
            f"What was removed is {ratio:.1f} times the estimated noise, so detail may have been "
            "lost. Look for shapes in it."
        )
    if figures.shift and abs(figures.shift) > _SHIFTED * (figures.contrast or 0):
        yield (
            f"The sample's mean moved by {figures.shift:+.3g}, though diffusion keeps the mean. "
            "The output's type may have rounded or clipped values, or parts of it may be missing."
        )


def outlier_reasons(entries: Sequence[IndexEntry]) -> list[list[str]]:
    """Why each entry stands out. Channels are compared by number, and snapshots not at all."""
    peers: dict[tuple[int, str], dict[int, float]] = defaultdict(dict)
    for number, entry in enumerate(entries):
        for channel, figures in () if entry.is_snapshot else entry.figures.items():
            for key in _COMPARED:
                if value := getattr(figures, key):
                    peers[channel, key][number] = value
    reasons: list[list[str]] = [[] for _ in entries]
    for (channel, key), values in peers.items():
        for number, ratio in _far_from_median(values).items():
            which = f" in channel {channel}" if len(entries[number].figures) > 1 else ""
            reasons[number].append(
                f"{_COMPARED[key]}{which} is {float(f'{ratio:.2g}'):g} times the batch's median."
            )
    return reasons


def _far_from_median(values: dict[int, float]) -> dict[int, float]:
    if len(values) < _FEWEST_PEERS:
        return {}
    logarithms = np.log(list(values.values()))
    offsets = logarithms - np.median(logarithms)
    limit = max(np.log(_LEAST_FACTOR), _DEVIATIONS * 1.4826 * float(np.median(np.abs(offsets))))
    return {n: float(np.exp(d)) for n, d in zip(values, offsets, strict=True) if abs(d) > limit}
