"""The formats, their endings, and the module and package that each needs."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

from bigdiffuse.errors import InputError
from bigdiffuse.storage import Location


@dataclass(frozen=True)
class Format:
    label: str
    endings: tuple[str, ...]
    # The module with `read`, and the one with `plan` and `write` if that is another.
    reader: str
    writer: str | None = None
    package: str | None = None
    # Which of `input.dataset`, `scene`, `shape`, `dtype` and `offset` apply.
    keys: tuple[str, ...] = ()
    # What its files would be taken for by their names, or None for nothing. The module's
    # `recognises` then looks inside, and needs no further package.
    resembles: tuple[str | None, ...] = ()

    def recognises(self, location: Location) -> bool:
        return bool(_module(self.reader).recognises(location))

    def load(self, *, writing: bool = False) -> ModuleType:
        if self.package:
            require(self.package, self.label)
        return _module(self.writer if writing and self.writer else self.reader)


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"bigdiffuse.formats.{name}")


_MRC = (".mrc", ".rec", ".map", ".mrcs", ".st", ".ali", ".ccp4")
_OME_TIFF = (".ome.tif", ".ome.tiff", ".ome.btf", ".ome.tf8", ".ome.tf2", ".companion.ome")
_TIFF = (".tif", ".tiff", ".btf", ".tf8", ".lsm")
_H5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
_PARTS = ("dataset", "scene")
_SCENE = ("scene",)
# The formats that are both read and written.
FORMATS = {
    "zarr": Format("Zarr", (".zarr",), "zarrs.read", "zarrs.write", keys=_PARTS),
    "ome-zarr": Format("OME-Zarr", (".ome.zarr",), "zarrs.read", "zarrs.write", keys=_PARTS),
    "tiff": Format("TIFF", _TIFF, "tiffs.read", "tiffs.write", keys=_PARTS),
    "ome-tiff": Format("OME-TIFF", _OME_TIFF, "tiffs.read", "tiffs.write", keys=_PARTS),
    "slices": Format("A folder of slices", (), "slices.read", "slices.write", keys=_SCENE),
    "mrc": Format(
        "MRC",
        tuple(ending + packed for ending in _MRC for packed in ("", ".gz", ".bz2")),
        "mrc",
        package="mrcfile",
        keys=("dtype",),
    ),
    "hdf5": Format("HDF5", _H5, "hdf5", package="h5py", keys=("dataset",)),
    "nifti": Format("NIfTI", (".nii", ".nii.gz"), "nifti", package="nibabel"),
    "nrrd": Format("NRRD", (".nrrd", ".nhdr"), "nrrd", package="nrrd"),
    "metaimage": Format("MetaImage", (".mha", ".mhd"), "metaimage"),
    "vtk": Format("VTK", (".vtk",), "vtk", keys=("dataset",)),
    "npy": Format("NumPy", (".npy",), "npy"),
    "png": Format("PNG", (".png",), "png"),
    "raw": Format("Raw data", (".raw", ".bin", ".vol"), "raw", keys=("shape", "dtype", "offset")),
}
_PICTURES = (".bmp", ".jpg", ".jpeg", ".jp2", ".j2k", ".j2c", ".jpx")
_ANALYZE = (".hdr", ".img", ".hdr.gz", ".img.gz")
_HDF5, _FOLDER = ("hdf5",), ("slices",)
READ_ONLY = {
    "czi": Format("Zeiss CZI", (".czi",), "czi", package="pylibCZIrw", keys=_SCENE),
    "nd2": Format("Nikon ND2", (".nd2",), "nd2", package="nd2", keys=_SCENE),
    "lif": Format("Leica LIF", (".lif",), "lif", package="liffile", keys=_SCENE),
    "dicom": Format(
        "DICOM", (".dcm", ".dicom", ".ima"), "dicom", None, "pydicom", _SCENE, (*_FOLDER, None)
    ),
    "imaris": Format("Imaris", (".ims",), "imaris", None, "h5py", _PARTS, _HDF5),
    "bdv": Format("BigDataViewer", (".xml",), "bdv", None, "h5py", _PARTS, _HDF5),
    "n5": Format("N5", (".n5",), "n5", None, "tensorstore", ("dataset",), _FOLDER),
    "precomputed": Format(
        "Neuroglancer precomputed", (), "precomputed", None, "tensorstore", ("dataset",), _FOLDER
    ),
    "zarr-zip": Format("Zipped Zarr", (".ozx", ".zarr.zip"), "zipped", None, None, _PARTS, (None,)),
    "xradia": Format("Zeiss Xradia", (".txm", ".txrm", ".xrm"), "xradia", package="olefile"),
    "vgi": Format("VGStudio", (".vgi",), "vgi", keys=_SCENE, resembles=("raw",)),
    "pcr": Format("GE phoenix", (".pcr",), "pcr", resembles=("raw",)),
    "analyze": Format("Analyze or a NIfTI pair", _ANALYZE, "analyze", package="nibabel"),
    "picture": Format("BMP, JPEG or JPEG 2000", _PICTURES, "picture"),
}
INPUT_FORMATS = FORMATS | READ_ONLY
# Where pip knows a package by another name than Python does.
_ON_PYPI = {"nrrd": "pynrrd"}


def require(package: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError:
        name = _ON_PYPI.get(package, package)
        raise InputError(f"{purpose} needs the package {name}: pip install {name}") from None


def by_ending(name: str, formats: Mapping[str, Format] = FORMATS) -> str | None:
    """The format that a file name's ending stands for.

    The longest ending decides: .ome.tif goes before .tif.
    """
    endings = {ending: key for key, each in formats.items() for ending in each.endings}
    return endings.get(max(filter(name.lower().endswith, endings), key=len, default=""))


def by_name(name: str, key: str, formats: Mapping[str, Format] = FORMATS) -> str:
    if name.lower() not in formats:
        raise InputError(f"{key} is {name!r}. Use one of {', '.join(formats)}.")
    return name.lower()
