"""Opening whatever a location holds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.registry import FORMATS, INPUT_FORMATS, READ_ONLY, by_ending, by_name
from bigdiffuse.formats.common.scenes import ALL_SCENES, SeveralScenes
from bigdiffuse.formats.common.stored import assemble
from bigdiffuse.formats.common.unread import refuse_known
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.common.voxels import as_input_error
from bigdiffuse.storage import Location
from bigdiffuse.storage.retrying import retried

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_SPECIAL_KEYS = ("dataset", "scene", "shape", "dtype", "offset")
_NO_OPTIONS = ReadOptions()
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def open_volume(location: Location, options: ReadOptions = _NO_OPTIONS) -> Volume:
    """Read a volume's metadata. Its voxels are read when they are asked for."""
    with as_input_error(location):
        name = _input_format(location, options)
        _refuse_unused(name, location, options)
        stored = retried(lambda: INPUT_FORMATS[name].load().read(location, options))
        return assemble(stored, location, options)


def list_scenes(location: Location, options: ReadOptions) -> tuple[str, ...]:
    """Name a file's scenes if it has several. What is wrong with it shows when it is opened."""
    try:
        open_volume(location, replace(options, scene=ALL_SCENES))
    except SeveralScenes as several:
        return several.names
    except InputError:
        pass
    return ()


def _is_zarr(location: Location) -> bool:
    return any((location / marker).exists() for marker in _ZARR_MARKERS)


def _input_format(location: Location, options: ReadOptions) -> str:
    name = _apparent_format(location, options)
    # As plain HDF5, the voxels of Imaris and BigDataViewer would be wrong.
    if options.shape is None and (options.format is None or name == "hdf5"):
        if name:
            # Looking inside takes its package.
            INPUT_FORMATS[name].load()
        for key, other in READ_ONLY.items():
            if name in other.resembles and other.recognises(location):
                return key
        if name == "slices" and location.is_folder() and _is_tiff_set(location):
            return "tiff"
    if name is None:
        refuse_known(location)
        if _is_hdf5(location):
            return _input_format(location, replace(options, format="hdf5"))
        raise InputError(
            f"The ending of {location} names no known format. Set input.format to one of "
            f"{', '.join(INPUT_FORMATS)}; headerless data needs input.shape and input.dtype."
        )
    return name


def _is_hdf5(file: Location) -> bool:
    """Whether a file has HDF5's signature. Facilities and netCDF use endings of their own."""
    with file.open() as stream:
        return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE


def _is_tiff_set(folder: Location) -> bool:
    from bigdiffuse.formats.tiffs import sets

    return sets.entry_of(folder) is not None


def _apparent_format(location: Location, options: ReadOptions) -> str | None:
    asked = options.format and by_name(options.format, "input.format", INPUT_FORMATS)
    named = by_ending(location.name, INPUT_FORMATS)
    is_pattern = any(sign in location.name for sign in "*?[")
    # A web server can serve a Zarr's files and still deny that its folder exists.
    if asked in (None, "zarr", "ome-zarr") and _is_zarr(location):
        return "zarr"
    if not location.exists():
        if is_pattern:
            return "dicom" if asked == "dicom" else "slices"
        raise InputError(f"{location} does not exist. Check the path.")
    if (asked or named) in ("zarr", "ome-zarr") and asked != "slices":
        raise InputError(
            f"{location} is not a Zarr array or group: it has no zarr.json, .zarray or .zgroup. "
            "If it was being written or copied, that did not finish."
        )
    if asked:
        return asked
    if (location.is_local or named in (None, "n5")) and location.is_folder():
        return "n5" if named == "n5" else "slices"
    return "raw" if options.shape is not None and named not in FORMATS else named


def _refuse_unused(name: str, location: Location, options: ReadOptions) -> None:
    for key in _SPECIAL_KEYS:
        if (
            getattr(options, key) != getattr(_NO_OPTIONS, key)
            and key not in INPUT_FORMATS[name].keys
        ):
            raise InputError(
                f"input.{key} does not apply to {location}, which is {name}. Remove it."
            )


def read_record(location: Location) -> dict[str, Any] | None:
    """Return the record of the run that wrote a Zarr output, if there is one."""
    try:
        with as_input_error(location):
            if not _is_zarr(location):
                return None
            return retried(lambda: FORMATS["zarr"].load().read_record(location))
    except InputError:
        return None


def is_volume(location: Location) -> bool:
    """Whether a location holds one volume and nothing else, so that it may be replaced whole."""
    try:
        with as_input_error(location):
            if not location.exists():
                return False
            is_data_file = location.name.endswith((".zraw", ".raw.gz"))
            name = "raw" if is_data_file else _input_format(location, _NO_OPTIONS)
            if name in READ_ONLY:
                # No run wrote it, so it is an instrument's original.
                return False
            module = FORMATS[name].load()
            if hasattr(module, "is_volume"):
                return bool(module.is_volume(location))
            module.read(location, _NO_OPTIONS)
            return True
    except InputError:
        return False


def is_plate(location: Location) -> bool:
    """Whether it is an OME-Zarr plate. What is wrong with anything else shows when it is opened."""
    try:
        with as_input_error(location):
            is_other = by_ending(location.name, INPUT_FORMATS) not in (None, "zarr", "ome-zarr")
            if is_other or not _is_zarr(location):
                return False
            from bigdiffuse.formats.zarrs import plates

            return plates.is_plate(location)
    except InputError:
        return False
