"""Which parameters a job or `tune` gives, and which it leaves to tuning."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from bigdiffuse.errors import InputError
from bigdiffuse.scheme.checks import checked_value, is_auto
from bigdiffuse.scheme.declared_operations import STRENGTH
from bigdiffuse.scheme.parameters import (
    DECLARED,
    OPTIONAL,
    SCALES,
    TUNED,
    Parameters,
    checked_parameters,
)

# What a plan assumes before tuning has chosen `time_per_update`, in voxels squared.
_USUAL_ROUND = 2.0
# A longer dt costs a Chebyshev series no accuracy. Real scans need limiting from about 0.95 on.
_TUNED_CFL_RATIO = 0.9


@dataclass(frozen=True)
class ParameterRequest:
    """Parameters, and what is to be chosen for them."""

    parameters: Parameters
    # The keys to search for. Their values in `parameters` only stand in. Without any, a threshold
    # or time that is "auto" is chosen by rule.
    free: frozenset[str] = frozenset()
    # The time of the last snapshot.
    least_time: float = 0.0
    # The search takes the noise to be this many times as large.
    strength: float = 1.0
    # Whether the choice is for other volumes too, whose noise may differ.
    is_shared: bool = False

    @property
    def searched(self) -> frozenset[str]:
        return self.free - {*OPTIONAL}

    @property
    def needs_choice(self) -> bool:
        return bool(self.free) or self.parameters.needs_choice


def usual_stepping(given: Mapping[str, Any], tunes: bool) -> dict[str, Any]:
    """The time step and its `cfl_ratio` in a job or a tuning, unless they are given."""
    if "time_step" in given:
        rule = checked_value(DECLARED["time_step"], given["time_step"], 0)
    elif "time_per_update" in given:
        rule = "chebyshev"
    elif tunes:
        rule = "fixed" if "steps_per_update" in given else "chebyshev"
    else:
        rule = "measured"
    ratio = _TUNED_CFL_RATIO if tunes and rule == "chebyshev" else DECLARED["cfl_ratio"].default
    return {"time_step": rule, "cfl_ratio": given.get("cfl_ratio", ratio)}


def values_for_channel(given: Mapping[str, Any], channel: int, channels: int) -> dict[str, Any]:
    """One channel's parameters, from those of a job, which can have a value for each channel."""
    own = dict(given)
    for key, value in given.items():
        is_listed = DECLARED[key].per_channel and isinstance(value, tuple)
        if is_listed and (not DECLARED[key].per_axis or isinstance(value[0], tuple)):
            if len(value) != channels:
                raise InputError(
                    f"diffusion.{key} has {len(value)} values, but {channels} channels are "
                    "filtered on their own. Give one value, or one for each."
                )
            own[key] = value[channel]
    return own


def checked_request(
    dimension: int, given: Mapping[str, Any], tunes: bool, strength: Any = 1.0
) -> ParameterRequest:
    """A request whose free keys are those set to "auto", and if it `tunes` those left out."""
    without_rule = (key for key in TUNED if not DECLARED[key].has_rule)
    free = {key for key in without_rule if is_auto(given.get(key, "auto" if tunes else None))}
    if not is_auto(given.get("threshold", "auto")) and "noise_level" not in given:
        # A threshold that was given holds everywhere.
        free -= {"noise_level"}
    held = {key: value for key, value in given.items() if key not in free}
    free |= {"time"} if tunes and "time" not in given else set()
    p = _with_stand_ins(dimension, held, free)
    if not p.is_chebyshev:
        free -= {"time_per_update"}
        p = replace(p, time_per_update=DECLARED["time_per_update"].default)
    if tunes or free - {*OPTIONAL}:
        free |= {key for key in ("time", "threshold") if getattr(p, key) == "auto"}
        free -= set() if p.wants_threshold else {"threshold"}
    strength = checked_value(STRENGTH, strength, dimension)
    if strength != 1 and not free - {*OPTIONAL}:
        raise InputError(
            "strength steers tuning, but these settings leave nothing to tune. Leave the threshold "
            "out, or strength."
        )
    return ParameterRequest(p, frozenset(free if p.time != 0 else ()), strength=strength)


def _with_stand_ins(dimension: int, held: Mapping[str, Any], free: set[str]) -> Parameters:
    """Usual values stand in for the free ones, counted in voxels whatever the unit of length is."""
    # That unit is known only after a first check, so this one gets values that pass any limit.
    harmless: dict[str, float] = dict.fromkeys(free & {"time", *SCALES}, 0)
    harmless |= {"time_per_update": sys.float_info.max} if "time_per_update" in free else {}
    p = checked_parameters(dimension, **held, **harmless)
    usual = {key: DECLARED[key].default for key in harmless} | {"time_per_update": _USUAL_ROUND}
    units = {key: p.length_unit ** (1 if key in SCALES else 2) for key in harmless}
    return p.with_values(**{key: usual[key] * unit for key, unit in units.items()})
