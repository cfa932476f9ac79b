"""MRC, REC and MAP files. mrcfile defines the header; the voxels are read in pieces."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import units
from bigdiffuse.formats.common.binary import compression_of, has_length, stored_array, unpacked
from bigdiffuse.formats.common.dtypes import parse_dtype, real_dtype
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.space import ItkGeometry
from bigdiffuse.formats.common.stacking import squeezed
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.common.streaming import packed, packing_by_ending, pieces, sequential_plan
from bigdiffuse.formats.common.volume import Volume, Voxels
from bigdiffuse.formats.common.voxels import Mapped, flip_signedness
from bigdiffuse.storage import Location

_DTYPES = ("int8", "int16", "uint16", "float16", "float32")
_MODES = (0, 1, 2, 3, 4, 6, 12, 16, 101)
_IMAGE_STACKS = (".mrcs", ".st", ".ali")
_VOLUME_STACKS = range(401, 631)
_VERSIONS = range(20140, 30000)
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152
_IMOD_SIGNED, _IMOD_NIBBLES = 1, 16
_BIG_ENDIAN_STAMP = 0x11
_MOST_LABELS, _LABEL_LENGTH = 10, 80
_PRIISM_ID = -16224
# Where Priism's header has 16-bit fields of its own.
_PRIISM_FIELDS = {"id": 96, "times": 180, "sequence": 182, "waves": 196, "wavelength": 198}
# The order of the sections, slowest first, by Priism's number for it.
_PRIISM_SEQUENCES = {0: "ctz", 1: "tzc", 2: "tcz"}
# A pixel size below this is in micrometres: as angstroms, it is too fine for a tomogram.
_FINEST_ANGSTROMS = 0.4


def _parse(block: bytes) -> Any:
    """Read a header in the byte order in which it makes sense: machine stamps are often wrong."""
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


def _byte_order(header: Any) -> Any:
    return header.dtype["mode"].str[0]


def _imod_flags(header: Any) -> int | None:
    stamp, flags = np.frombuffer(header.tobytes(), f"{_byte_order(header)}i4", 2, _IMOD_STAMP_AT)
    return int(flags) if stamp == _IMOD_STAMP else None


@dataclass(frozen=True)
class _Nibbles:
    """An array in mode 101: two pixels a byte, the first in the low bits.

    Each row begins a new byte.
    """

    packed: Voxels
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return (*self.packed.chunks[:-1], self.shape[-1])

    def read(self, box: Box) -> np.ndarray:
        start, stop = box.start[-1], box.stop[-1]
        pairs = self.packed.read(box.with_range(len(self.shape) - 1, start // 2, (stop + 1) // 2))
        values = np.stack([pairs & 15, pairs >> 4], axis=-1).reshape(*pairs.shape[:-1], -1)
        return values[..., start % 2 :][..., : stop - start]


def read(location: Location, options: ReadOptions) -> Stored:
    packing = compression_of(location)
    with unpacked(location, packing) as file:
        block = file.read(HEADER_DTYPE.itemsize)
        header, notices = _parse(block), list[str]()
        extended = file.read(int(header.nsymbt))
    dtype = _dtype(header, location, options, notices)
    shape: tuple[int, ...] = (int(header.nz), int(header.ny), int(header.nx))
    width = (shape[-1] + 1) // 2 if header.mode == 101 else shape[-1]
    bare = HEADER_DTYPE.itemsize + shape[0] * shape[1] * width * dtype.itemsize
    skip = HEADER_DTYPE.itemsize + int(header.nsymbt)
    if header.nsymbt and has_length(location, packing, bare):
        skip, extended = HEADER_DTYPE.itemsize, b""
        notices.append(
            f"{location} lacks just the {header.nsymbt} bytes of the extended header that it "
            "declares, and is read without one. If it was cut short instead, copy it again."
        )
    if _is_optical(header):
        axes, counts = _optical_axes(header)
        array = stored_array(location, (*counts, *shape[1:]), dtype, skip=skip, packing=packing)
        return squeezed(Stored(array, axes, "mrc", (location,), notices=notices))
    axes = _axes(header)
    if header.ispg in _VOLUME_STACKS and header.mz > 0 and shape[0] % header.mz == 0:
        axes, shape = [Axis("t"), *axes], (shape[0] // int(header.mz), int(header.mz), *shape[1:])
    elif header.ispg == 0 and axes[0].name == "z" and shape[0] == 1:
        axes, shape = axes[1:], shape[1:]
    elif options.axes is None and _is_image_stack(header, axes[0].name, location, notices):
        axes[0] = Axis("t")
    if any(angle and abs(angle - 90) > 0.01 for angle in header.cellb.item()):
        notices.append("The map's cell is not at right angles; the filter takes it to be.")
    array = stored_array(location, (*shape[:-1], width), dtype, skip=skip, packing=packing)
    is_shifted = dtype == "int8" and options.dtype is None and _imod_flags(header) is not None
    if header.mode == 101:
        array = _Nibbles(array, shape, dtype)
    elif is_shifted:
        array = Mapped(array, np.dtype("uint8"), flip_signedness)
        notices.append(
            f"The signed bytes of {location} are read as IMOD shows them, from 0 to 255. "
            "For the stored values, set input.dtype: int8."
        )
    kept = {"mrc_header": block, "mrc_extended_header": extended, "imod_bytes": is_shifted}
    kept["mrc_labels"] = [
        bytes(each) for each in header.label[: max(0, header.nlabl)] if each.strip()
    ]
    return Stored(array, axes, "mrc", (location,), notices=notices, metadata=kept)


def _priism_fields(header: Any) -> dict[str, int]:
    words = np.frombuffer(header.tobytes(), f"{_byte_order(header)}i2")
    return {name: int(words[at // 2]) for name, at in _PRIISM_FIELDS.items()}


def _is_optical(header: Any) -> bool:
    """Whether Priism wrote the file for a light microscope. AreTomo gives tomograms the same id."""
    own = _priism_fields(header)
    # In a header with the mark MAP, other fields lie in these places.
    if own["id"] != _PRIISM_ID or header.map.startswith(b"MAP"):
        return False
    is_fine = header.mx == 1 and 0 < header.cella.x < _FINEST_ANGSTROMS
    return is_fine or own["waves"] > 1 or own["times"] > 1 or own["wavelength"] > 0


def _optical_axes(header: Any) -> tuple[list[Axis], list[int]]:
    """Priism's five axes, and the lengths of the three that count sections."""
    own = _priism_fields(header)
    counts = {"t": max(1, own["times"]), "c": max(1, own["waves"])}
    counts["z"], rest = divmod(int(header.nz), counts["t"] * counts["c"])
    if rest or own["sequence"] not in _PRIISM_SEQUENCES:
        raise ValueError(
            f"its Priism header does not sort {header.nz} sections into {counts['c']} channels "
            f"and {counts['t']} time points"
        )
    order = _PRIISM_SEQUENCES[own["sequence"]]
    space = {axis.name: Axis(axis.name, axis.spacing, unit="micrometer") for axis in _axes(header)}
    return [space.get(name, Axis(name)) for name in f"{order}yx"], [counts[name] for name in order]


def _is_image_stack(header: Any, sections: str, location: Location, notices: list[str]) -> bool:
    """Whether the sections are separate 2D images.

    Space group 0 marks a stack, but much software writes it for volumes too.
    """
    name = location.name.lower().removesuffix(".gz").removesuffix(".bz2")
    by_name = name.endswith(_IMAGE_STACKS)
    if header.ispg == 0 and sections == "z" and (by_name or header.mz == 1):
        notices.append(
            f"{location} is an image stack, and is taken as 2D images. "
            "For a volume, set input.axes: zyx."
        )
        return True
    if header.nz > 1 and (header.ispg == 0 or by_name):
        notices.append(
            f"{location} is taken as a volume, though its {'ending' if header.ispg else 'header'} "
            'says "image stack". For a tilt series or other 2D images, set input.axes: tyx.'
        )
    return False


def _dtype(header: Any, location: Location, options: ReadOptions, notices: list[str]) -> np.dtype:
    order, flags = _byte_order(header), _imod_flags(header)
    kind = {3: "complex", 16: "RGB"}.get(int(header.mode))
    if header.mode == 0 and (flags or 0) & _IMOD_NIBBLES:
        kind = "pairs of 4-bit"
    if kind:
        raise InputError(f"{location} holds {kind} values. Save it as MRC mode 0, 1, 2, 6 or 12.")
    if header.mode == 101:
        if options.dtype is not None:
            raise InputError(
                f"{location} holds 4-bit values, which have no sign. Remove input.dtype."
            )
        return np.dtype("uint8")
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
    if _is_optical(header):
        return np.dtype("uint8")
    if flags is not None:
        return np.dtype("int8" if flags & _IMOD_SIGNED else "uint8")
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
    is_series = "z" not in volume.axes and volume.length("t") > 1
    if is_series and volume.format != "mrc":
        notices.append("MRC holds a series of images as it does a volume; .mrcs marks a series.")
    return sequential_plan(
        volume,
        options,
        dtype,
        names=[target.name],
        order=volume.axes if is_own else "tzyx",
        dtypes=(*_DTYPES, "uint8") if volume.metadata.get("imod_bytes") else _DTYPES,
        keeps=("spacing", "unit", "origin"),
        compressions=(packing_by_ending(target.name),),
        notices=notices,
    )


def _header(volume: Volume, plan: OutputPlan) -> Any:
    old = _parse(volume.metadata["mrc_header"]) if "mrc_header" in volume.metadata else None
    extended = volume.metadata.get("mrc_extended_header", b"")
    # An extended header has no one layout, so its bytes cannot be swapped.
    order = _byte_order(old) if extended else "<"
    header = np.zeros(1, HEADER_DTYPE.newbyteorder(order)).view(np.recarray)[0]
    space = "".join(axis for axis in plan.axes if axis != "t").rjust(3, "z")
    header.maps, header.mapr, header.mapc = ("xyz".index(axis) + 1 for axis in space)
    header.nz, header.ny, header.nx = volume.shape_in(space)
    header.nz *= volume.length("t")
    header.mx, header.my, header.mz = volume.shape_in("xyz")
    header.ispg = 0 if "z" not in plan.axes else 401 if volume.length("t") > 1 else 1
    itk_geometry = ItkGeometry.of_volume(volume, "xyz", "angstrom")
    if "z" not in plan.axes:
        # As in IMOD's own stacks, a section is as thick as a pixel is wide.
        itk_geometry.spacing[2] = itk_geometry.spacing[0]
    header["cella"] = tuple(itk_geometry.spacing * volume.shape_in("xyz"))
    header["cellb"] = (90, 90, 90)
    header["origin"] = tuple(itk_geometry.origin)
    header.mode = 0 if plan.dtype == "uint8" else utils.mode_from_dtype(plan.dtype)
    stamp = _BIG_ENDIAN_STAMP if order == ">" else 0x44
    header.map, header.machst, header.nversion = b"MAP ", (stamp, stamp, 0, 0), 20141
    # These values mean that the statistics are not known.
    header.dmin, header.dmax, header.dmean, header.rms = 0, -1, -2, -1
    labels = _labels(volume)
    header.label[: len(labels)], header.nlabl = labels, len(labels)
    if old is not None:
        _keep_placement(header, old, volume)
        if _byte_order(old) == order:
            _keep_extras(header, old, plan.dtype)
        header.nsymbt = len(extended)
    if plan.dtype == "uint8" and _imod_flags(header) is None:
        _set_imod_words(header, _IMOD_STAMP, _IMOD_SIGNED)
    return header


def _labels(volume: Volume) -> list[bytes]:
    """The input's labels, then the lines of `history`, for which the last give way if need be."""
    added = [
        textwrap.shorten(line, _LABEL_LENGTH, placeholder="...").encode("ascii", "replace")
        for line in volume.metadata.get("history", ())
    ]
    kept = volume.metadata.get("mrc_labels", [])[: _MOST_LABELS - len(added)]
    return kept + [label.ljust(_LABEL_LENGTH) for label in added]


def _keep_extras(header: Any, old: Any, dtype: np.dtype) -> None:
    """Keep the fields that describe the extended header, and IMOD's own."""
    for key in ("extra1", "exttyp", "extra2"):
        header[key] = old[key]
    if dtype == "int8" and _imod_flags(old) is not None:
        # With the stamp, these bytes would be read as shifted or unsigned.
        _set_imod_words(header, 0, 0)


def _set_imod_words(header: Any, stamp: int, flags: int) -> None:
    extra = bytearray(header.extra2.tobytes())
    at = _IMOD_STAMP_AT - HEADER_DTYPE.fields["extra2"][1]
    extra[at : at + 8] = np.array([stamp, flags], f"{_byte_order(header)}i4").tobytes()
    header["extra2"] = bytes(extra)


def _keep_placement(header: Any, old: Any, volume: Volume) -> None:
    """Keep the input's cell and start indices, if they still describe the volume."""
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
    if plan.dtype == "uint8":
        volume = replace(volume, voxels=Mapped(volume.voxels, np.dtype("int8"), flip_signedness))
    with path.open("wb") as file:
        with packed(file, plan.options.compression) as stream:
            stream.write(header.tobytes() + volume.metadata.get("mrc_extended_header", b""))
            for piece in pieces(volume, plan.axes, memory, _byte_order(header)):
                seen.add(piece)
                stream.write(piece.view(np.uint8).data)
        if plan.options.compression == "none" and seen.count:
            header.dmin, header.dmax, header.dmean = seen.low, seen.high, seen.mean
            header.rms = math.sqrt(seen.squares / seen.count)
            file.seek(0)
            file.write(header.tobytes())
