"""What a reader finds in a file, and how that and the user's options become a volume."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import units
from bigdiffuse.formats.common.dtypes import real_dtype
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.volume import AXES, Geometry, Limits, Volume, Voxels
from bigdiffuse.formats.common.voxels import FileVoxels
from bigdiffuse.storage import Location

UNNAMED = "?"
# An axis that the file names as something other than space, time or channel.
FOREIGN = "!"
_LISTED = 20


@dataclass
class Axis:
    name: str = UNNAMED
    spacing: float | None = None
    origin: float = 0.0
    unit: str | None = None


@dataclass
class Stored:
    # Like `Voxels`, but with the file's own axes and byte order.
    array: Voxels
    axes: list[Axis]
    format: str
    sources: tuple[Location, ...]
    # As in `Geometry`, for the axes as the file names them.
    direction: Any = None
    vector_pixels: bool = False
    channel_names: Sequence[str] | None = None
    channel_colours: Sequence[str] | None = None
    notices: list[str] = field(default_factory=list)
    metadata: dict[str, Any] = field(default_factory=dict)
    # Voxel sizes for (z,) y, x, from a file that does not say which of its axes those are.
    spatial_steps: Sequence[Axis] = ()
    colour_tables: Sequence[bytes | None] | None = None
    display_ranges: Sequence[Sequence[float] | None] | None = None
    white_is_zero: bool = False
    # Further files that were read, such as a log with the voxel size. They are guarded like the
    # sources, but stay out of the fingerprint, by which stored runs know their input.
    companions: list[Location] = field(default_factory=list)

    @property
    def names(self) -> str:
        return "".join(axis.name for axis in self.axes)


def unnamed_axes(count: int) -> list[Axis]:
    return [Axis() for _ in range(count)]


def even_step(places: ArrayLike, notices: list[str]) -> float | None:
    """The step between planes that lie at these places, with a notice if it varies."""
    steps = np.diff(places)
    if not steps.any():
        return None
    if np.ptp(steps) > 0.05 * np.abs(steps).max():
        notices.append(
            f"The planes are not evenly spaced (steps of {steps.min():g} to {steps.max():g}), "
            "but the filter takes them to be."
        )
    return float(f"{np.abs(steps).mean():.7g}")


def choose_dataset(
    location: Location, found: Sequence[str], asked: str | None, advice: str = ""
) -> str:
    """Return the image that the user named, or the only one."""
    if asked is not None and str(asked).strip("/") in found:
        return str(asked).strip("/")
    if asked is None and len(found) == 1:
        return found[0]
    if not found:
        raise InputError(f"{location} holds no image: no array with two or more axes.")
    listed = ", ".join(found[:_LISTED]) + (", ..." if len(found) > _LISTED else "")
    problem = "holds several images" if asked is None else f"has no image {str(asked)!r}"
    raise InputError(f"{location} {problem}. {advice}Set input.dataset to one of: {listed}")


def assemble(stored: Stored, location: Location, options: ReadOptions) -> Volume:
    shape = tuple(stored.array.shape)
    real_dtype(stored.array.dtype, location)
    if not 2 <= len(shape) <= len(AXES) or min(shape) < 1:
        raise InputError(
            f"{location} has the shape {shape}, but an image has 2 to 5 axes and none is empty."
        )
    notices = list(stored.notices)
    names = _given_axes(options.axes, shape, location) or _own_axes(stored, location, notices)
    axes = {
        name: _renamed(axis, name, location, notices)
        for name, axis in zip(names, stored.axes, strict=True)
    }
    for name, step in zip("xyz", reversed(stored.spatial_steps), strict=False):
        if name in axes:
            axes[name] = _renamed(step, name, location, notices)
    geometry = _geometry(axes, location, options, notices)
    channels = shape[names.index("c")] if "c" in names else 1
    same_channels = stored.names.find("c") == names.find("c")

    def per_channel(items: Sequence | None) -> tuple | None:
        return tuple(items) if items and same_channels and len(items) == channels else None

    metadata: dict[str, Any] = stored.metadata | {"dtype": stored.array.dtype.name}
    if not per_channel(metadata.get("omero", {}).get("channels")):
        metadata.pop("omero", None)
    if stored.companions:
        metadata.setdefault("voxel_sources", stored.sources)
    return Volume(
        voxels=FileVoxels(stored.array, names, str(location)),
        axes=names,
        geometry=replace(geometry, direction=_direction(stored, names, notices)),
        format=stored.format,
        sources=tuple(dict.fromkeys((*stored.sources, *stored.companions))),
        vector_pixels=bool(stored.vector_pixels) and same_channels and channels > 1,
        channel_names=per_channel(stored.channel_names),
        channel_colours=per_channel(stored.channel_colours),
        colour_tables=per_channel(stored.colour_tables),
        display_ranges=per_channel([_limits(pair) for pair in stored.display_ranges or ()]),
        white_is_zero=bool(stored.white_is_zero),
        notices=tuple(notices),
        metadata=metadata,
    )


def _limits(pair: Sequence[float] | None) -> Limits | None:
    low, high = map(float, (0, 0) if pair is None else pair)
    return (low, high) if -math.inf < low < high < math.inf else None


def _is_valid(names: str) -> bool:
    return len(set(names)) == len(names) and set("yx") <= set(names) <= set(AXES)


def _given_axes(given: str | None, shape: tuple[int, ...], location: Location) -> str | None:
    if given is not None and (len(given) != len(shape) or not _is_valid(given.lower())):
        raise InputError(
            f"input.axes is {given!r}, but {location} has the shape {shape}. Give {len(shape)} "
            "different letters out of t, c, z, y, x, with y and x among them."
        )
    return given and given.lower()


def _own_axes(stored: Stored, location: Location, notices: list[str]) -> str:
    """Name the axes that the file does not, where only one reading is sensible."""
    shape, names = stored.array.shape, list(stored.names)
    for i in (i for i, name in enumerate(names) if name == FOREIGN):
        names[i] = next((name for name in "tc" if name not in names), FOREIGN)
        if shape[i] == 1:
            names[i] = UNNAMED
            continue
        problem = f"By its name, axis {i} of {location}, of length {shape[i]}, is not in space"
        if names[i] == FOREIGN:
            raise InputError(f"{problem}. Save each of its entries by itself, or set input.axes.")
        notices.append(f"{problem}, so each entry is filtered by itself. See input.axes.")
    unknown = [i for i, name in enumerate(names) if name == UNNAMED]
    spatial = [name for name in "zyx" if name not in names]
    spare = [name for name in "tc" if name not in names]
    surplus = [i for i in unknown if shape[i] == 1][: max(0, len(unknown) - len(spatial))]
    for i, name in zip(reversed(surplus), reversed(spare), strict=False):
        names[i] = name
        unknown.remove(i)
    if len(unknown) <= len(spatial):
        for i, name in zip(reversed(unknown), reversed(spatial), strict=False):
            names[i] = name
    if not _is_valid("".join(names)):
        examples = {2: "yx", 3: "zyx or cyx", 4: "czyx, tzyx or zyxc", 5: "tczyx"}[len(shape)]
        raise InputError(
            f"{location} does not say what the axes of its shape {tuple(shape)} are. "
            f"Set input.axes, such as {examples}."
        )
    if stored.names == UNNAMED * 3 and shape[-1] in (3, 4):
        notices.append(f"{location} is taken as zyx. If it is a colour image, set input.axes: yxc.")
    return "".join(names)


def _renamed(axis: Axis, name: str, location: Location, notices: list[str]) -> Axis:
    unit = units.unit_name(axis.unit)
    if axis.name not in (UNNAMED, name) and not {axis.name, name} <= set("zyx"):
        # A time step is no voxel size.
        return Axis(name)
    spacing = float(axis.spacing or 0)
    if spacing < 0:
        notices.append(f"{location} has a negative step along {name}; its sign is dropped.")
    origin = float(axis.origin) if math.isfinite(axis.origin) else 0.0
    return Axis(name, abs(spacing) if spacing and math.isfinite(spacing) else None, origin, unit)


def _geometry(
    axes: dict[str, Axis], location: Location, options: ReadOptions, notices: list[str]
) -> Geometry:
    space = [axes[name] for name in "zyx" if name in axes]
    stated = [axis.unit for axis in reversed(space) if axis.unit]
    unit = units.unit_name(options.unit) or next(iter(stated), None)
    if options.unit is not None and unit not in units.METRES:
        raise InputError(f"input.unit is {options.unit!r}. Use one of {', '.join(units.METRES)}.")
    factors = [units.factor(axis.unit or next(iter(stated), None), unit) for axis in space]
    if options.spacing is not None:
        given = _given_spacing(options.spacing, [name for name in axes if name in "zyx"])
        spacing = [given[axis.name] for axis in space]
        if unit and options.unit is None:
            notices.append(f"input.spacing is taken in the file's unit, {unit}; see input.unit.")
    else:
        if len(set(stated)) > 1 and not set(stated) <= set(units.METRES):
            raise InputError(
                f"The axes of {location} are in units that cannot be compared "
                f"({', '.join(reversed(stated))}). Set input.spacing and input.unit."
            )
        steps = {a.name: a.spacing * f for a, f in zip(space, factors, strict=True) if a.spacing}
        spacing = _completed(steps, [axis.name for axis in space], location, notices)
        if not steps and options.unit is None:
            unit = None
    time = axes.get("t", Axis())
    return Geometry(
        spacing=tuple(spacing),
        origin=tuple(axis.origin * f for axis, f in zip(space, factors, strict=True)),
        unit=unit,
        time_step=time.spacing,
        time_origin=time.origin,
        time_unit=time.unit,
    )


def _completed(
    steps: dict[str, float], names: list[str], location: Location, notices: list[str]
) -> list[float]:
    """The step along each axis.

    A missing step is taken from the pixel size: 1 of the file's unit could be an inch.
    """
    model = next((name for name in "xy" if name in steps), None)
    if missing := [name for name in names if name not in steps]:
        taken = f"it is taken from {model}" if model else "1 is assumed"
        notices.append(
            f"{location} gives no voxel size along {', '.join(missing)}, so {taken}. "
            "Set input.spacing (--spacing) if that is wrong."
        )
    return [steps.get(name, steps[model] if model else 1.0) for name in names]


def _given_spacing(spacing: Sequence[float], names: list[str]) -> dict[str, float]:
    values = [float(value) for value in np.atleast_1d(spacing)]
    if np.ndim(spacing) == 0:
        values *= len(names)
    if len(values) != len(names) or not all(0 < value < math.inf for value in values):
        raise InputError(
            f"input.spacing is {values}, but needs one positive number for each of "
            f"{', '.join(names)}."
        )
    return dict(zip(names, values, strict=True))


def _direction(
    stored: Stored, names: str, notices: list[str]
) -> tuple[tuple[float, ...], ...] | None:
    if stored.direction is None:
        return None
    matrix = np.asarray(stored.direction, float) + 0.0
    if [stored.names.find(a) for a in "zyx"] != [names.find(a) for a in "zyx"]:
        notices.append("input.axes renames the spatial axes, so the file's orientation is dropped.")
        return None
    if not np.isfinite(matrix).all() or abs(np.linalg.det(matrix)) < 1e-6:
        notices.append("The file's orientation is degenerate, and is dropped.")
        return None
    if not np.allclose(matrix.T @ matrix, np.eye(len(matrix)), atol=1e-3):
        notices.append("The file's axes are not at right angles; the filter takes them to be.")
    return tuple(map(tuple, matrix.tolist()))
