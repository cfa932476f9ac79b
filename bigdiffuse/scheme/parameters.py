"""The parameters of diffusion: each one's declaration, and the limits that they have together."""

# ruff: noqa: RUF009 - `declared` makes a field, not a shared default.

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from bigdiffuse.errors import InputError
from bigdiffuse.scheme.declarations import declarations_of, declared

if TYPE_CHECKING:
    from bigdiffuse.scheme.artefacts import Artefacts

# From a NumPy array to another.
EigenvalueFunction = Callable[[Any], Any]
Auto = Literal["auto"]

# Stencils grow as (largest spacing / smallest spacing) / sqrt(alpha), and offsets have 10 bits.
LARGEST_ANISOTROPY = 450
WIDEST_GAUSSIAN = 128
MOST_STEPS = 100_000
MOST_ROUNDS = 20_000
# In voxels squared.
LONGEST_CHOSEN_TIME = 32
TIME_STEPS = ("measured", "fixed", "chebyshev")
SCALES = ("noise_scale", "feature_scale")

_TUNED: dict[str, Any] = {"is_tuned": True, "per_channel": True}
_OPTIONAL: dict[str, Any] = _TUNED | {"may_be_off": True}


@dataclass(frozen=True)
class Parameters:
    """The options of `diffuse`, with one entry per spatial axis where they can have several.

    The aliases are the paper's and ITK's names.
    """

    method: str | EigenvalueFunction = declared(
        "method",
        "cEED",
        "{default} (default), EED, cCED, CED, isotropic or FILE.py:NAME",
        aliases=("Enhancement",),
    )
    time: float | Auto = declared(
        "number",
        2.0,
        "how long to diffuse (default: auto, or {default:g} with a threshold)",
        aliases=("T", "DiffusionTime"),
        least=0,
        has_rule=True,
        **_TUNED,
    )
    threshold: float | Auto = declared(
        "number",
        "auto",
        "{default} (default), or ITK's lambda, such as 0.02",
        aliases=("lambda",),
        above=0,
        has_rule=True,
        **_TUNED,
    )
    noise_scale: tuple[float, ...] = declared(
        "number",
        0.5,
        "smoothing before the gradient (auto, or {default:g})",
        aliases=("sigma",),
        least=0,
        per_axis=True,
        **_TUNED,
    )
    feature_scale: tuple[float, ...] = declared(
        "number",
        2.0,
        "averaging of orientation (auto, or {default:g})",
        aliases=("rho",),
        least=0,
        per_axis=True,
        **_TUNED,
    )
    exponent: float = declared(
        "number",
        2.0,
        "sharpness of the threshold (default {default:g})",
        aliases=("m",),
        above=0,
        most=100,
    )
    alpha: float = declared(
        "number", 0.01, "diffusivity across edges (default {default:g})", least=1e-4, most=1
    )
    spacing: tuple[float, ...] = declared("number", None, least=1e-30, most=1e30, per_axis=True)
    adimensionize: bool = declared("flag", True, "count lengths in the finest voxel side")
    rescale_trace: bool = declared(
        "flag",
        None,
        "make the threshold relative, as ITK does",
        aliases=("RescaleForUnitMaximumTrace",),
    )
    steps_per_update: int = declared(
        "whole number",
        5,
        "steps in a round (default {default})",
        aliases=("MaxTimeStepsBetweenTensorUpdates",),
        least=1,
        most=MOST_STEPS,
    )
    cfl_ratio: float = declared(
        "number",
        0.7,
        "share of the longest stable step ({default:g}; tuned, 0.9)",
        aliases=("RatioToMaxStableTimeStep",),
        above=0,
        most=1,
    )
    time_step: str = declared(
        "choice",
        "measured",
        "measured (as ITK), fixed or chebyshev (tuned runs)",
        choices=TIME_STEPS,
        refusal="must be chebyshev, measured or fixed, not {!r}. cfl_ratio sets the step's length.",
        follows_other_keys=True,
    )
    time_per_update: float = declared(
        "number", 1.0, "the length of a Chebyshev round, or auto", above=0, **_TUNED
    )
    noise_level: float | None = declared(
        "number", None, "where the threshold holds as given, auto or false", above=0, **_OPTIONAL
    )
    padding: float | None = declared(
        "number", None, "the value of flat regions to leave alone, auto or false", **_OPTIONAL
    )
    saturation: float | None = declared(
        "number", None, "the detector's limit, left alone; auto or false", **_OPTIONAL
    )
    hot_voxels: str | None = declared(
        "choice", None, "keep, repair, auto or false", choices=("keep", "repair"), **_OPTIONAL
    )

    @property
    def artefacts(self) -> Artefacts:
        from bigdiffuse.scheme.artefacts import Artefacts

        return Artefacts(self.padding, self.saturation, self.hot_voxels)

    @property
    def dimension(self) -> int:
        return len(self.spacing)

    @property
    def wants_threshold(self) -> bool:
        """Whether a threshold is still to be chosen. A method that is a function takes none."""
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
        """The fixed time step, in the kernels' units."""
        return self.cfl_ratio / self.free_diagonal

    @property
    def typical_dt(self) -> float:
        """The time step where D is the identity, which is also the fixed one."""
        return self.cfl_ratio * self.length_unit**2 / self.free_diagonal

    def widths(self, scales: tuple[float, ...]) -> tuple[float, ...]:
        """The scales, counted in voxels along each axis."""
        pairs = zip(scales, self.relative_spacing, strict=True)
        return tuple(scale / (h * self.length_unit) for scale, h in pairs)

    def with_values(self, **changes: Any) -> Parameters:
        """A checked copy with other values."""
        return checked_parameters(self.dimension, **vars(replace(self, **changes)))


DECLARED = declarations_of(Parameters)
TUNED = tuple(name for name, each in DECLARED.items() if each.is_tuned)
# What tuning switches on where the image calls for it.
OPTIONAL = tuple(name for name in TUNED if DECLARED[name].may_be_off)


def checked_parameters(dimension: int, **given: Any) -> Parameters:
    """Check what a user gave, and fill in the defaults."""
    from bigdiffuse.scheme.checks import checked_values

    values = checked_values(DECLARED, given, dimension)
    values["spacing"] = values["spacing"] or (1.0,) * dimension
    is_automatic = values["threshold"] == "auto"
    if values["rescale_trace"] is None:
        values["rescale_trace"] = values["adimensionize"] and not is_automatic
    elif values["rescale_trace"] and is_automatic and not callable(values["method"]):
        raise InputError(
            "threshold 'auto' is an absolute threshold, so it cannot go with rescale_trace. "
            "Give a number as threshold, or leave rescale_trace out."
        )
    _check_limits(parameters := Parameters(**values))
    return parameters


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
