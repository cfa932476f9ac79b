"""MRC, REC and MAP files. mrcfile defines the header; the voxels are read in pieces."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import units
from bigdiffuse.formats.common.binary import packing_of, stored_array, unpacked
from bigdiffuse.formats.common.dtypes import parse_dtype, real_dtype
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.space import Frame
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.common.streaming import packed, packing_by_ending, pieces, sequential_plan
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.storage import Location

_DTYPES = ("int8", "int16", "uint16", "float16", "float32")
_MODES = (0, 1, 2, 3, 4, 6, 12, 16, 101)
_IMAGE_STACKS = (".mrcs", ".st", ".ali")
_VOLUME_STACKS = range(401, 631)
_VERSIONS = range(20140, 30000)
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152
_BIG_ENDIAN_STAMP = 0x11


def _parse(block: bytes) -> Any:
    """Find the byte order in which the header makes sense: machine stamps are often wrong."""
    if len(block) < HEADER_DTYPE.itemsize:
        raise ValueError("it is shorter than an MRC header")
    stamp = block[HEADER_DTYPE.fields["machst"][1]]
    headers = [
        np.frombuffer(block, HEADER_DTYPE.newbyteorder(order), 1).view(np.recarray)[0]  # type: ignore[arg-type]
        for order in ("><" if stamp == _BIG_ENDIAN_STAMP else "<>")
    ]
    sound = [h for h in headers if h.mode in _MODES and min(h.nx, h.ny, h.nz, h.nsymbt + 1) > 0]
    if not sound:
        raise ValueError("it has no valid MRC header")
    return min(sound, key=lambda h: int(h.nx) * int(h.ny) * int(h.nz))


def read(location: Location, options: ReadOptions) -> Stored:
    packing = packing_of(location)
    with unpacked(location, packing) as file:
        block = file.read(HEADER_DTYPE.itemsize)
    header, notices = _parse(block), list[str]()
    dtype = _dtype(header, block, location, options, notices)
    shape: tuple[int, ...]
    axes, shape = _axes(header), (int(header.nz), int(header.ny), int(header.nx))
    is_stack = (
        location.name.lower().removesuffix(".gz").removesuffix(".bz2").endswith(_IMAGE_STACKS)
    )
    if header.ispg in _VOLUME_STACKS and header.mz > 0 and shape[0] % header.mz == 0:
        axes, shape = [Axis("t"), *axes], (shape[0] // int(header.mz), int(header.mz), *shape[1:])
    elif header.ispg == 0 and axes[0].name == "z" and shape[0] == 1:
        axes, shape = axes[1:], shape[1:]
    elif header.ispg == 0 and axes[0].name == "z" and is_stack and options.axes is None:
        axes[0] = Axis("t")
        notices.append(f"{location} is taken as 2D images. For a volume, set input.axes: zyx.")
    if any(angle and abs(angle - 90) > 0.01 for angle in header.cellb.item()):
        notices.append("The map's cell is not at right angles; the filter takes it to be.")
    skip = HEADER_DTYPE.itemsize + int(header.nsymbt)
    array = stored_array(location, shape, dtype, skip=skip, packing=packing)
    return Stored(array, axes, "mrc", (location,), notices=notices, metadata={"mrc_header": block})


def _dtype(
    header: Any, block: bytes, location: Location, options: ReadOptions, notices: list[str]
) -> np.dtype:
    if header.mode in (3, 16, 101):
        kind = {3: "complex", 16: "RGB", 101: "4-bit"}[int(header.mode)]
        raise InputError(f"{location} holds {kind} values. Save it as MRC mode 0, 1, 2, 6 or 12.")
    order = header.dtype["mode"].str[0]
    dtype = real_dtype(utils.dtype_from_mode(header.mode), location)
    if options.dtype is not None:
        asked = parse_dtype(options.dtype)
        if asked != dtype and not (
            {asked.kind, dtype.kind} == {"i", "u"} and asked.itemsize == dtype.itemsize
        ):
            raise InputError(f"{location} holds {dtype}; input.dtype can only change its sign.")
        return asked.newbyteorder(order)
    if header.mode != 0:
        return dtype.newbyteorder(order)
    stamp, flags = np.frombuffer(block, f"{order}i4", 2, _IMOD_STAMP_AT)
    if stamp == _IMOD_STAMP:
        return np.dtype("int8" if flags & 1 else "uint8")
    is_unsigned = bool(header.dmin >= 0 and header.dmax > 127)
    if is_unsigned or (header.nversion not in _VERSIONS and header.dmin >= 0):
        notices.append(
            f"The bytes of {location} are taken as {'un' * is_unsigned}signed, from the range in "
            "its header. Set input.dtype to int8 or uint8 if that is wrong."
        )
    return np.dtype("uint8" if is_unsigned else "int8")


def _axes(header: Any) -> list[Axis]:
    """The axes of sections, rows and columns."""
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    order = order if sorted(order) == [1, 2, 3] else [3, 2, 1]
    axes = []
    for number, start in zip(order, (header.nzstart, header.nystart, header.nxstart), strict=True):
        name = "xyz"[number - 1]
        samples = int(header[f"m{name}"])
        step = _decimal(header.cella[name] / np.float32(samples)) if samples > 0 else 0.0
        has_origin = any(header.origin.item())
        origin = _decimal(header.origin[name]) if has_origin else int(start) * (step or 1.0)
        axes.append(Axis(name, step, origin, "angstrom"))
    return axes


def _decimal(value: np.float32) -> float:
    return float(str(value))


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    is_own = volume.format == "mrc" and set(volume.axes) == set("zyx")
    notices = []
    if volume.geometry.unit not in units.METRES and set(volume.geometry.spacing) != {1}:
        notices.append("The voxel size has no known unit, and MRC will state it in angstroms.")
    if "z" not in volume.axes and volume.length("t") > 1:
        notices.append("MRC holds a series of images as it does a volume; .mrcs marks a series.")
    return sequential_plan(
        volume,
        options,
        dtype,
        names=[target.name],
        order=volume.axes if is_own else "tzyx",
        dtypes=_DTYPES,
        keeps=("spacing", "unit", "origin"),
        compressions=(packing_by_ending(target.name),),
        notices=notices,
    )


def _header(volume: Volume, plan: OutputPlan) -> Any:
    header = np.zeros(1, HEADER_DTYPE.newbyteorder("<")).view(np.recarray)[0]
    space = "".join(axis for axis in plan.axes if axis != "t").rjust(3, "z")
    header.maps, header.mapr, header.mapc = ("xyz".index(axis) + 1 for axis in space)
    header.nz, header.ny, header.nx = volume.shape_in(space)
    header.nz *= volume.length("t")
    header.mx, header.my, header.mz = volume.shape_in("xyz")
    header.ispg = 0 if "z" not in plan.axes else 401 if volume.length("t") > 1 else 1
    frame = Frame.of_volume(volume, "xyz", "angstrom")
    header["cella"] = tuple(frame.spacing * volume.shape_in("xyz"))
    header["cellb"] = (90, 90, 90)
    header["origin"] = tuple(frame.origin)
    header.mode = utils.mode_from_dtype(plan.dtype)
    header.map, header.machst, header.nversion = b"MAP ", (0x44, 0x44, 0, 0), 20141
    # These values mean that the statistics are not known.
    header.dmin, header.dmax, header.dmean, header.rms = 0, -1, -2, -1
    if "mrc_header" in volume.metadata:
        _keep_placement(header, _parse(volume.metadata["mrc_header"]), volume)
    return header


def _keep_placement(header: Any, old: Any, volume: Volume) -> None:
    """Keep the input's cell, start indices and labels, if they still describe the volume."""
    used = [label for label in old.label[: max(0, old.nlabl)] if label.strip()]
    header.label[: len(used)], header.nlabl = used, len(used)
    pairs = [
        (a, b) for a, b in zip(_axes(header), _axes(old), strict=True) if a.name in volume.axes
    ]
    if volume.length("t") == 1 and all(
        a.name == b.name and np.allclose((a.spacing, a.origin), (b.spacing, b.origin), 1e-6, 0)  # type: ignore[arg-type]
        for a, b in pairs
    ):
        for key in ("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "origin"):
            header[key] = old[key].item()
        if all(old.cellb.item()):
            header["cellb"] = old.cellb.item()
        if header.ispg and 0 < old.ispg < _VOLUME_STACKS.start:
            header.ispg = old.ispg


@dataclass
class _Statistics:
    count: int = 0
    low: float = math.inf
    high: float = -math.inf
    mean: float = 0.0
    squares: float = 0.0

    def add(self, piece: np.ndarray) -> None:
        for start in range(0, len(piece), 2**18):
            values = piece[start : start + 2**18].astype(np.float64)
            values = values[np.isfinite(values)]
            if size := values.size:
                shift, total = values.mean() - self.mean, self.count + size
                self.squares += values.var() * size + shift**2 * self.count * size / total
                self.mean, self.count = self.mean + shift * size / total, total
                self.low, self.high = min(self.low, values.min()), max(self.high, values.max())


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    header, seen = _header(volume, plan), _Statistics()
    with path.open("wb") as file:
        with packed(file, plan.options.compression) as stream:
            stream.write(header.tobytes())
            for piece in pieces(volume, plan.axes, memory):
                seen.add(piece)
                stream.write(piece.view(np.uint8).data)
        if plan.options.compression == "none" and seen.count:
            header.dmin, header.dmax, header.dmean = seen.low, seen.high, seen.mean
            header.rms = math.sqrt(seen.squares / seen.count)
            file.seek(0)
            file.write(header.tobytes())
