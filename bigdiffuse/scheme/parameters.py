"""The filter's parameters, checked against their limits."""

from __future__ import annotations

import difflib
import math
import numbers
import sys
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import METHODS
from bigdiffuse.scheme.artefacts import HOT_VOXELS, Artefacts

EigenvalueFunction = Callable[[np.ndarray], np.ndarray]
Auto = Literal["auto"]

SMALLEST_ALPHA = 1e-4
# Stencils grow as (largest spacing / smallest spacing) / sqrt(alpha), and offsets have 10 bits.
LARGEST_ANISOTROPY = 450
WIDEST_GAUSSIAN = 128
LARGEST_EXPONENT = 100
MOST_STEPS = 100_000
MOST_ROUNDS = 20_000
# In voxels squared.
LONGEST_CHOSEN_TIME = 32
TIME_STEPS = ("measured", "fixed", "chebyshev")
STRENGTHS = 0.1, 10
SCALES = ("noise_scale", "feature_scale")
# What tuning switches on where the image calls for it.
OPTIONAL = ("noise_level", *Artefacts._fields)
DEFAULTS = {"time": 2.0, "noise_scale": 0.5, "feature_scale": 2.0}
# What a plan assumes before tuning has chosen `time_per_update`, in voxels squared.
_USUAL_ROUND = 2.0
# A longer dt costs a Chebyshev series no accuracy. Real scans need limiting from about 0.95 on.
USUAL_CFL_RATIO, _TUNED_CFL_RATIO = 0.7, 0.9


@dataclass(frozen=True)
class Parameters:
    """The options of `diffuse`, with one entry per spatial axis where they can have several."""

    method: str | EigenvalueFunction
    time: float | Auto
    threshold: float | Auto
    noise_scale: tuple[float, ...]
    feature_scale: tuple[float, ...]
    exponent: float
    alpha: float
    spacing: tuple[float, ...]
    adimensionize: bool
    rescale_trace: bool
    steps_per_update: int
    cfl_ratio: float
    time_step: str = "measured"
    padding: float | None = None
    time_per_update: float = 1.0
    noise_level: float | None = None
    saturation: float | None = None
    hot_voxels: str | None = None

    @property
    def artefacts(self) -> Artefacts:
        return Artefacts(self.padding, self.saturation, self.hot_voxels)

    @property
    def dimension(self) -> int:
        return len(self.spacing)

    @property
    def wants_threshold(self) -> bool:
        """Whether one is still to be chosen. A function takes none."""
        return self.threshold == "auto" and isinstance(self.method, str)

    @property
    def needs_choice(self) -> bool:
        return self.time == "auto" or (self.wants_threshold and self.time != 0)

    @property
    def length_unit(self) -> float:
        """The finest voxel side, in the unit of the scales. Kernels measure lengths by it."""
        return 1.0 if self.adimensionize else min(self.spacing)

    @property
    def relative_spacing(self) -> tuple[float, ...]:
        return tuple(h / min(self.spacing) for h in self.spacing)

    @property
    def is_fixed(self) -> bool:
        """Whether dt is known without a look at the image. The Chebyshev step's is, too."""
        return self.time_step != "measured"

    @property
    def is_chebyshev(self) -> bool:
        return self.time_step == "chebyshev"

    @property
    def is_local(self) -> bool:
        """Whether a voxel's result depends only on its surroundings."""
        return self.is_fixed and not self.rescale_trace

    @property
    def free_diagonal(self) -> float:
        """The operator's diagonal where D is the identity, in the kernels' units."""
        return sum(2 / h**2 for h in self.relative_spacing)

    @property
    def fixed_dt(self) -> float:
        """In the kernels' units."""
        return self.cfl_ratio / self.free_diagonal

    @property
    def typical_dt(self) -> float:
        """The time step where D is the identity, which is also the fixed one."""
        return self.cfl_ratio * self.length_unit**2 / self.free_diagonal

    def widths(self, scales: tuple[float, ...]) -> tuple[float, ...]:
        """Scales in voxels."""
        pairs = zip(scales, self.relative_spacing, strict=True)
        return tuple(scale / (h * self.length_unit) for scale, h in pairs)

    def with_values(self, **changes: Any) -> Parameters:
        """A checked copy with other values."""
        return checked_parameters(self.dimension, **vars(replace(self, **changes)))


@dataclass(frozen=True)
class ParameterRequest:
    """Parameters, and what is to be chosen for them."""

    parameters: Parameters
    # The keys to search for. Their values in `parameters` only stand in. Without any, a threshold
    # or time that is "auto" is chosen by rule.
    free: frozenset[str] = frozenset()
    # That of the last snapshot.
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

    def as_in_second_version(self, cfl_ratio: float) -> ParameterRequest:
        """Version 0.2 tuned the fixed step, where this one takes the Chebyshev step."""
        p = self.parameters.with_values(time_step="fixed", cfl_ratio=cfl_ratio)
        return replace(self, parameters=p, free=self.free - {"time_per_update"})

    def as_in_first_version(self) -> ParameterRequest:
        """Version 0.1 knew only the measured step, and took defaults where this one searches."""
        p = self.parameters
        left_out = [key for key in self.free & DEFAULTS.keys() if getattr(p, key) != "auto"]
        return ParameterRequest(
            p.with_values(time_step="measured", **{key: DEFAULTS[key] for key in left_out})
        )


def usual_stepping(given: Mapping[str, Any], tunes: bool) -> dict[str, Any]:
    """The time step and its `cfl_ratio` in a job or a tuning, unless they are given."""
    if "time_step" in given:
        rule = _time_step(given["time_step"])
    elif "time_per_update" in given:
        rule = "chebyshev"
    elif tunes:
        rule = "fixed" if "steps_per_update" in given else "chebyshev"
    else:
        rule = "measured"
    ratio = _TUNED_CFL_RATIO if tunes and rule == "chebyshev" else USUAL_CFL_RATIO
    return {"time_step": rule, "cfl_ratio": given.get("cfl_ratio", ratio)}


def checked_request(
    dimension: int, given: Mapping[str, Any], tunes: bool, strength: Any = 1.0
) -> ParameterRequest:
    """If it `tunes`, keys that are left out are free. So are those that are set to "auto"."""
    optional = (*SCALES, *OPTIONAL, "time_per_update")
    free = {key for key in optional if _is_auto(given.get(key, "auto" if tunes else None))}
    if not _is_auto(given.get("threshold", "auto")) and "noise_level" not in given:
        # A threshold that was given holds everywhere.
        free -= {"noise_level"}
    held = {key: value for key, value in given.items() if key not in free}
    free |= {"time"} if tunes and "time" not in given else set()
    # The defaults stand in, counted in voxels whatever the unit of length is.
    unchecked: dict[str, float] = dict.fromkeys(free & DEFAULTS.keys(), 0)
    unchecked |= {"time_per_update": sys.float_info.max} if "time_per_update" in free else {}
    p = checked_parameters(dimension, **held, **unchecked)
    stand_ins = DEFAULTS | {"time_per_update": _USUAL_ROUND}
    units = {key: p.length_unit ** (1 if key in SCALES else 2) for key in unchecked}
    p = p.with_values(**{key: stand_ins[key] * unit for key, unit in units.items()})
    if not p.is_chebyshev:
        free -= {"time_per_update"}
        p = replace(p, time_per_update=Parameters.time_per_update)
    if tunes or free & {*SCALES, "time_per_update"}:
        free |= {key for key in ("time", "threshold") if getattr(p, key) == "auto"}
        free -= set() if p.wants_threshold else {"threshold"}
    strength = number("strength", strength, least=STRENGTHS[0], most=STRENGTHS[1])
    if strength != 1 and not free - {*OPTIONAL}:
        raise InputError(
            "strength steers tuning, but these settings leave nothing to tune. Leave the threshold "
            "out, or strength."
        )
    return ParameterRequest(p, frozenset(free if p.time != 0 else ()), strength=strength)


def checked_parameters(
    dimension: int,
    *,
    method: Any = "cEED",
    time: Any = DEFAULTS["time"],
    threshold: Any = "auto",
    noise_scale: Any = DEFAULTS["noise_scale"],
    feature_scale: Any = DEFAULTS["feature_scale"],
    exponent: Any = 2.0,
    alpha: Any = 0.01,
    spacing: Any = None,
    adimensionize: Any = True,
    rescale_trace: Any = None,
    steps_per_update: Any = 5,
    cfl_ratio: Any = USUAL_CFL_RATIO,
    time_step: Any = "measured",
    padding: Any = None,
    time_per_update: Any = 1.0,
    noise_level: Any = None,
    saturation: Any = None,
    hot_voxels: Any = None,
) -> Parameters:
    """Check what a user gave, and fill in the defaults."""
    adimensionize = _flag("adimensionize", adimensionize)
    threshold = "auto" if _is_auto(threshold) else number("threshold", threshold, above=0)
    if rescale_trace is None:
        rescale_trace = adimensionize and threshold != "auto"
    elif _flag("rescale_trace", rescale_trace) and threshold == "auto" and not callable(method):
        raise InputError(
            "threshold 'auto' is an absolute threshold, so it cannot go with rescale_trace. "
            "Give a number as threshold, or leave rescale_trace out."
        )
    spacing = 1 if spacing is None else spacing
    parameters = Parameters(
        method=_method(method),
        time="auto" if _is_auto(time) else number("time", time, least=0),
        threshold=threshold,
        noise_scale=per_axis("noise_scale", noise_scale, dimension, least=0),
        feature_scale=per_axis("feature_scale", feature_scale, dimension, least=0),
        exponent=number("exponent", exponent, above=0, most=LARGEST_EXPONENT),
        alpha=number("alpha", alpha, least=SMALLEST_ALPHA, most=1),
        spacing=per_axis("spacing", spacing, dimension, least=1e-30, most=1e30),
        adimensionize=adimensionize,
        rescale_trace=bool(rescale_trace),
        steps_per_update=step_count("steps_per_update", steps_per_update),
        cfl_ratio=number("cfl_ratio", cfl_ratio, above=0, most=1),
        time_step=_time_step(time_step),
        padding=_optional("padding", padding),
        time_per_update=number("time_per_update", time_per_update, above=0),
        noise_level=_optional("noise_level", noise_level, above=0),
        saturation=_optional("saturation", saturation),
        hot_voxels=_hot_voxels(hot_voxels),
    )
    _check_limits(parameters)
    return parameters


def number(
    name: str,
    value: Any,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _is_finite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    for broken, rule in (
        (float(value) < least, f"at least {least:g}"),
        (float(value) <= above, f"above {above:g}"),
        (float(value) > most, f"at most {most:g}"),
    ):
        if broken:
            raise InputError(f"{name} must be {rule}, not {float(value):g}.")
    return float(value)


def _optional(name: str, value: Any, **limits: float) -> float | None:
    return None if value is None or value is False else number(name, value, **limits)


def step_count(name: str, value: Any) -> int:
    count = number(name, value, least=1, most=MOST_STEPS)
    if not count.is_integer():
        raise InputError(f"{name} must be a whole number, not {count:g}.")
    return int(count)


def _is_finite(value: numbers.Real) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:
        return False


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.lower() == "auto"


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def per_axis(name: str, value: Any, dimension: int, **limits: float) -> tuple[float, ...]:
    # Sets and mappings can be iterated too, but not in the order of the axes.
    ordered = np.iterable(value) and not isinstance(value, str | bytes | Set | Mapping)
    values = list(value) if ordered else [value] * dimension
    if len(values) != dimension:
        raise InputError(
            f"{name} has {len(values)} values, but the image has {dimension} spatial axes. "
            "Give one number, or one per axis."
        )
    return tuple(number(name, each, **limits) for each in values)


def _time_step(rule: Any) -> str:
    if not isinstance(rule, str) or rule.lower() not in TIME_STEPS:
        raise InputError(
            f"time_step must be chebyshev, measured or fixed, not {rule!r}. cfl_ratio sets the "
            "step's length."
        )
    return rule.lower()


def _hot_voxels(treatment: Any) -> str | None:
    if treatment is None or treatment is False:
        return None
    if not isinstance(treatment, str) or treatment.lower() not in HOT_VOXELS:
        raise InputError(f"hot_voxels must be keep, repair or off, not {treatment!r}.")
    return treatment.lower()


def _method(method: Any) -> str | EigenvalueFunction:
    if callable(method):
        return method
    names = {name.lower(): name for name in METHODS}
    if str(method).lower() in names:
        return names[str(method).lower()]
    close = difflib.get_close_matches(str(method).lower(), names, n=1)
    hint = f" Did you mean {names[close[0]]}?" if close else ""
    raise InputError(f"method must be {', '.join(METHODS)} or a function, not {method!r}.{hint}")


def _check_limits(p: Parameters) -> None:
    units = "" if p.adimensionize else " With adimensionize off, it counts in the spacing's unit."
    for name in SCALES:
        width = max(p.widths(getattr(p, name)))
        if width > WIDEST_GAUSSIAN:
            raise InputError(
                f"{name} is {width:g} voxels wide; the limit is {WIDEST_GAUSSIAN}.{units}"
            )
    ratio = max(p.relative_spacing)
    anisotropic = isinstance(p.method, str) and p.method != "isotropic"
    if anisotropic and ratio / math.sqrt(p.alpha) > LARGEST_ANISOTROPY:
        enough = (ratio / LARGEST_ANISOTROPY) ** 2 * 1.05
        raising = f"raise alpha to {enough:.2g} or " if enough <= 1 else ""
        raise InputError(
            f"Check the spacing: it makes voxels of {ratio:.4g}:1, whose stencils are too long "
            f"(ratio / sqrt(alpha) must be at most {LARGEST_ANISOTROPY}). If the spacing is right, "
            f"{raising}filter the slices in 2D."
        )
    if p.time != "auto" and p.time > MOST_STEPS * p.typical_dt:
        raise InputError(
            f"time {p.time:g} with cfl_ratio {p.cfl_ratio:g} needs about "
            f"{p.time / max(p.typical_dt, 1e-300):.2g} steps; the limit is {MOST_STEPS:,}. "
            f"Usual times are 0.5 to 20 voxels squared.{units}"
        )
    longest = LONGEST_CHOSEN_TIME * p.length_unit**2 if p.time == "auto" else p.time
    if p.is_chebyshev and longest > MOST_ROUNDS * p.time_per_update:
        raise InputError(
            f"time {p.time} with time_per_update {p.time_per_update:g} needs up to "
            f"{longest / p.time_per_update:.2g} rounds; the limit is {MOST_ROUNDS:,}. Raise "
            f"time_per_update: one to three rounds are usually enough.{units}"
        )
