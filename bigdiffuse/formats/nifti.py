"""NIfTI-1 and NIfTI-2. nibabel reads and writes the header; the voxels go in pieces."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from bigdiffuse.formats.common import units
from bigdiffuse.formats.common.binary import compression_of, stored_array, unpacked
from bigdiffuse.formats.common.dtypes import NUMBERS, real_dtype
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.packing import PACKED
from bigdiffuse.formats.common.scaling import Scaled
from bigdiffuse.formats.common.space import ItkGeometry
from bigdiffuse.formats.common.stored import Axis, Stored, unnamed_axes
from bigdiffuse.formats.common.streaming import (
    WHOLE_GEOMETRY,
    packed,
    packing_by_ending,
    sequential_plan,
    write_voxels,
)
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.storage import Location

_LPS_FROM_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_LENGTH_CODES = {"meter": 1, "millimeter": 2, "micrometer": 3}
_TIME_CODES = {"second": 8, "millisecond": 16, "microsecond": 24}
_LONGEST_IN_VERSION_1 = 2**15 - 1


def read_header(location: Location, *, is_pair: bool = False) -> Any:
    """A file's NIfTI header, or None if it has none."""
    with unpacked(location, compression_of(location)) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = file.read(nibabel.Nifti2Header.sizeof_hdr)
        for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
            if kind.may_contain_header(start):
                file.seek(0)
                # The checks would replace a voxel size of zero without telling us.
                header = kind.from_fileobj(file, check=False)
                if header["magic"] == kind.single_magic or is_pair:
                    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
                    return header
    return None


def _itk_geometry(header: Any) -> ItkGeometry | None:
    """The grid on which the header puts the voxels. As in nibabel, sform goes before qform."""
    if header["sform_code"] <= 0 and header["qform_code"] <= 0:
        return None
    mended, sizes = header.copy(), np.abs(header["pixdim"][1:4])
    mended["pixdim"][1:4] = np.where(sizes > 0, sizes, 1)
    affine = _LPS_FROM_RAS @ (
        mended.get_sform() if header["sform_code"] > 0 else mended.get_qform()
    )
    return ItkGeometry.of_steps(affine[:3, :3], affine[:3, 3])


def read(location: Location, options: ReadOptions) -> Stored:
    if (header := read_header(location)) is None:
        raise ValueError("it has no header of a single-file NIfTI")
    skip = max(header.get_data_offset(), header.single_vox_offset)
    return described_by(header, location, skip, compression_of(location))


def described_by(header: Any, location: Location, skip: int, packing: str | None) -> Stored:
    """The volume whose voxels begin `skip` bytes into a file."""
    lengths, dtype = header.get_data_shape(), header.get_data_dtype()
    axes, notices = _axes(header), list[str]()
    if (itk_geometry := _itk_geometry(header)) is not None:
        _place(axes, itk_geometry, header, notices)
    # A vector image has a time axis, and in 2D a z axis, only so that its components come fifth.
    fillers = "t" if len(lengths) < 5 or lengths[2:4] != (1, 1) else "zt"
    pairs = [
        (axis, length)
        for axis, length in zip(axes, lengths, strict=False)
        if length > 1 or len(lengths) < 5 or axis.name not in f"{fillers}?"
    ][::-1]
    if dtype.names:
        pairs, dtype = [*pairs, (Axis("c"), len(dtype.names))], np.dtype("uint8")
    real_dtype(dtype, location)
    axes, shape = [axis for axis, _ in pairs], tuple(length for _, length in pairs)
    array = stored_array(location, shape, dtype, skip=skip, packing=packing)
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0) and axes[-1].name != "c":
        array = Scaled(array, slope, intercept)
        notices.append(f"{location} has a slope and intercept, so its values are {array.dtype}.")
    names = "".join(axis.name for axis in axes)
    return Stored(
        array,
        axes,
        "nifti",
        (location,),
        direction=itk_geometry and itk_geometry.orientation(names),
        vector_pixels=names.endswith("c") or header["intent_code"] > 1000,
        notices=notices,
        metadata={"nifti_header": header},
    )


def _axes(header: Any) -> list[Axis]:
    """All seven axes, x first."""
    code = int(header["xyzt_units"])
    length = next((unit for unit, c in _LENGTH_CODES.items() if c == code & 0o7), None)
    time = next((unit for unit, c in _TIME_CODES.items() if c == code & 0o70), None)
    steps = [abs(float(str(step))) for step in header["pixdim"][1:5]]
    space = [Axis(name, step, 0.0, length) for name, step in zip("xyz", steps, strict=False)]
    return [
        *space,
        Axis("t", steps[3], float(header["toffset"]), time),
        Axis("c"),
        *unnamed_axes(2),
    ]


def _place(axes: list[Axis], itk_geometry: ItkGeometry, header: Any, notices: list[str]) -> None:
    count = min(3, header["dim"][0])
    for axis, step, origin in zip(
        axes[:count], itk_geometry.spacing, itk_geometry.origin, strict=False
    ):
        axis.origin = float(origin) + 0.0
        if (
            header["sform_code"] > 0
            and step
            and not math.isclose(step, axis.spacing or 0, rel_tol=1e-3)
        ):
            notices.append(
                f"Along {axis.name}, pixdim gives a voxel size of {axis.spacing:g} and the sform "
                f"{step:g}. The sform's is used; set input.spacing if that is wrong."
            )
            axis.spacing = float(step)


def _is_rgb(volume: Volume, dtype: np.dtype) -> bool:
    interleaved = volume.vector_pixels and volume.axes.endswith("c")
    return interleaved and dtype == np.uint8 and volume.length("c") in (3, 4)


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    is_rgb = _is_rgb(volume, np.dtype(volume.voxels.dtype if dtype is None else dtype))
    is_known = volume.geometry.unit in units.METRES
    return sequential_plan(
        volume,
        options,
        dtype,
        names=[target.name],
        order="tzyxc" if is_rgb else "ctzyx",
        dtypes=NUMBERS,
        keeps=[part for part in WHOLE_GEOMETRY if part != "unit" or is_known],
        compressions=(packing_by_ending(target.name),),
    )


def _header(volume: Volume, plan: OutputPlan) -> Any:
    is_rgb = _is_rgb(volume, plan.dtype)
    last = max("xyztc".index(a) for a in plan.axes if a != "c" or volume.length(a) > 1 > is_rgb)
    shape, old = volume.shape_in("xyztc"[: last + 1]), volume.metadata.get("nifti_header")
    is_long = max(shape) > _LONGEST_IN_VERSION_1 or isinstance(old, nibabel.Nifti2Header)
    kind = nibabel.Nifti2Header if is_long else nibabel.Nifti1Header
    header = old.copy() if type(old) is kind else kind()
    header.set_data_shape(shape)
    header.set_data_dtype(("RGB", "RGBA")[volume.length("c") - 3] if is_rgb else plan.dtype)
    header.set_slope_inter(*((1, 0) if is_rgb else volume.metadata.get(PACKED, (1, 0))))
    if len(shape) == 5 and volume.vector_pixels and not header["intent_code"]:
        header.set_intent("vector")
    _set_geometry(header, volume)
    header["vox_offset"] = 0
    return header


def _set_geometry(header: Any, volume: Volume) -> None:
    geometry = volume.geometry
    unit = _nearest(geometry.unit, _LENGTH_CODES, units.METRES)
    time_unit = _nearest(geometry.time_unit, _TIME_CODES, units.SECONDS)
    itk_geometry = ItkGeometry.of_volume(volume, "xyz", unit)
    old = _itk_geometry(header)
    count = len(geometry.spacing)
    is_unmoved = old is not None and (
        np.allclose(
            old.steps[:count, :count],
            itk_geometry.steps[:count, :count],
            0,
            1e-5 * min(itk_geometry.spacing),
        )
        and np.allclose(old.origin[:count], itk_geometry.origin[:count], 1e-6, 0)
    )
    had_none = old is None and volume.format == "nifti" and not any(geometry.origin)
    if not is_unmoved and not had_none:
        affine = _LPS_FROM_RAS @ nibabel.affines.from_matvec(
            itk_geometry.steps, itk_geometry.origin
        )
        header.set_qform(affine, code=max(0, int(header["qform_code"])) or "scanner")
        header.set_sform(affine, code=max(0, int(header["sform_code"])) or "scanner")
    header["pixdim"][1 : count + 1] = itk_geometry.spacing[:count]
    time_code = _TIME_CODES.get(time_unit or "", int(header["xyzt_units"]) & 0o70)
    header["xyzt_units"] = _LENGTH_CODES.get(unit or "", 0) | time_code
    if "t" in volume.axes:
        scale = units.factor(geometry.time_unit, time_unit)
        header["pixdim"][4] = (geometry.time_step or 1) * scale
        header["toffset"] = geometry.time_origin * scale


def _nearest(unit: str | None, held: dict[str, int], sizes: dict[str, float]) -> str | None:
    if unit not in sizes:
        return None
    return min(held, key=lambda other: abs(math.log(units.factor(unit, other))))


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    header = _header(volume, plan)
    with path.open("wb") as file, packed(file, plan.options.compression) as stream:
        header.write_to(stream)
        stream.write(bytes(header.get_data_offset() - stream.tell()))
        write_voxels(stream, volume, plan.axes, memory, header.endianness)
