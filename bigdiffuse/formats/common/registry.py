"""The formats, their endings, and the module and package that each needs."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from types import ModuleType

from bigdiffuse.errors import InputError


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

    def load(self, *, writing: bool = False) -> ModuleType:
        if self.package:
            require(self.package, self.label)
        module = self.writer if writing and self.writer else self.reader
        return importlib.import_module(f"bigdiffuse.formats.{module}")


_MRC = (".mrc", ".rec", ".map", ".mrcs", ".st", ".ali", ".ccp4")
_OME_TIFF = (".ome.tif", ".ome.tiff", ".ome.btf", ".ome.tf8", ".ome.tf2", ".companion.ome")
_TIFF = (".tif", ".tiff", ".btf", ".tf8", ".lsm")
_PARTS = ("dataset", "scene")
FORMATS = {
    "ome-zarr": Format("OME-Zarr", (".ome.zarr",), "zarrs.read", "zarrs.write", keys=_PARTS),
    "zarr": Format("Zarr", (".zarr",), "zarrs.read", "zarrs.write", keys=_PARTS),
    "ome-tiff": Format("OME-TIFF", _OME_TIFF, "tiffs.read", "tiffs.write", keys=_PARTS),
    "tiff": Format("TIFF", _TIFF, "tiffs.read", "tiffs.write", keys=_PARTS),
    "slices": Format("A folder of slices", (), "slices", keys=("scene",)),
    "mrc": Format(
        "MRC",
        tuple(ending + packed for ending in _MRC for packed in ("", ".gz", ".bz2")),
        "mrc",
        package="mrcfile",
        keys=("dtype",),
    ),
    "hdf5": Format(
        "HDF5", (".h5", ".hdf5", ".hdf", ".nxs"), "hdf5", package="h5py", keys=("dataset",)
    ),
    "nifti": Format("NIfTI", (".nii", ".nii.gz"), "nifti", package="nibabel"),
    "nrrd": Format("NRRD", (".nrrd", ".nhdr"), "nrrd", package="nrrd"),
    "metaimage": Format("MetaImage", (".mha", ".mhd"), "metaimage"),
    "vtk": Format("VTK", (".vtk",), "vtk", keys=("dataset",)),
    "npy": Format("NumPy", (".npy",), "npy"),
    "png": Format("PNG", (".png",), "png"),
    "raw": Format("Raw data", (".raw", ".bin", ".vol"), "raw", keys=("shape", "dtype", "offset")),
}
# Where pip knows a package by another name than Python does.
_ON_PYPI = {"nrrd": "pynrrd"}


def require(package: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError:
        name = _ON_PYPI.get(package, package)
        raise InputError(f"{purpose} needs the package {name}: pip install {name}") from None


def by_ending(name: str) -> str | None:
    return next((key for key, f in FORMATS.items() if name.lower().endswith(f.endings)), None)


def by_name(name: str, key: str) -> str:
    if name.lower() not in FORMATS:
        raise InputError(f"{key} is {name!r}. Use one of {', '.join(FORMATS)}.")
    return name.lower()
