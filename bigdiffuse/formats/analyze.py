"""A .hdr file with its .img file: Analyze 7.5, or NIfTI in two files."""

from __future__ import annotations

import re
from typing import Any

import nibabel

from bigdiffuse.errors import InputError
from bigdiffuse.formats import nifti
from bigdiffuse.formats.common.binary import compression_of, unpacked
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stored import Stored
from bigdiffuse.storage import Location

_LENGTH_BITS, _MILLIMETRES = 0o7, 2


def _member(location: Location, ending: str) -> Location:
    stem = re.sub(r"(?i)\.(hdr|img)(\.gz)?$", "", location.name)
    names = [
        f"{stem}.{each}{packed}" for each in (ending, ending.upper()) for packed in ("", ".gz")
    ]
    for name in sorted(names, key=lambda name: name != location.name):
        if (location.parent / name).exists():
            return location.parent / name
    raise InputError(
        f"{location} needs {names[0]} beside it, which is missing. Copy it too; headerless data "
        "needs input.shape and input.dtype."
    )


def _from_analyze(location: Location) -> Any:
    """The header as NIfTI's, with SPM's scale factor. Analyze's orientation is unreliable."""
    with unpacked(location, compression_of(location)) as file:
        block = file.read(nibabel.AnalyzeHeader.sizeof_hdr)
    if not nibabel.AnalyzeHeader.may_contain_header(block):
        raise InputError(
            f"{location} is no header of Analyze or NIfTI. For another kind, such as ENVI's, give "
            "the data file with input.shape and input.dtype."
        )
    old, header = nibabel.Spm2AnalyzeHeader(block, check=False), nibabel.Nifti1Header()
    header = header.as_byteswapped(old.endianness)
    for key in ("dim", "datatype", "bitpix", "pixdim", "vox_offset"):
        header[key] = old[key]
    # Analyze states four axes even for one volume.
    while header["dim"][0] > 3 and header["dim"][header["dim"][0]] <= 1:
        header["dim"][header["dim"][0]] = 1
        header["dim"][0] -= 1
    header["pixdim"][0] = 1
    header.set_slope_inter(*old.get_slope_inter())
    if old["vox_units"].item().lower().startswith(b"um"):
        header.set_xyzt_units("micron")
    return header


def read(location: Location, options: ReadOptions) -> Stored:
    described, data = _member(location, "hdr"), _member(location, "img")
    header = nifti.read_header(described, is_pair=True)
    header = _from_analyze(described) if header is None else header
    if not header["xyzt_units"] & _LENGTH_BITS:
        # Analyze's convention, which its successor's pairs follow.
        header["xyzt_units"] |= _MILLIMETRES
    skip = header.get_data_offset()
    # A NIfTI output takes this header over.
    header["magic"] = header.single_magic
    packing = "gzip" if data.name.lower().endswith(".gz") else None
    stored = nifti.described_by(header, data, skip, packing)
    stored.sources = (described, data)
    return stored
