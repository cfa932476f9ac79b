"""Geometry and channels in Zeiss LSM files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdiffuse.formats.common.stored import Stored
from bigdiffuse.formats.tiffs.planes import set_steps


def adopt(stored: Stored, info: Mapping[str, Any]) -> None:
    sizes = {name: info.get(f"VoxelSize{name.upper()}", 0) * 1e6 for name in "xyz"}
    stamps = np.diff(info.get("TimeStamps", ()))
    interval = info.get("TimeIntervall") or (float(np.median(stamps)) if stamps.size else None)
    set_steps(stored, t=interval, **sizes)
    # The channels are separate detectors, although the pages call themselves RGB.
    stored.vector_pixels = False
    channels = info.get("ChannelColors", {})
    stored.channel_names = channels.get("ColorNames")
    stored.channel_colours = [bytes(rgba[:3]).hex().upper() for rgba in channels.get("Colors", ())]
