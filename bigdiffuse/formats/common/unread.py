"""Formats that people bring and that are not read, with what converts them."""

from __future__ import annotations

import re

from bigdiffuse.errors import InputError
from bigdiffuse.storage import Location

_BIO_FORMATS = "Convert it to OME-Zarr with bioformats2raw, or to OME-TIFF with bfconvert."
_ROSETTA = "Load it with RosettaSciIO, and save it as TIFF or HDF5."
_KNOWN = {
    (".oib", ".oif", ".oir", ".vsi"): ("an Olympus image", _BIO_FORMATS),
    (".zvi",): ("a Zeiss AxioVision image", _BIO_FORMATS),
    (".lei", ".xlef", ".xlif", ".scn"): ("a Leica project", _BIO_FORMATS),
    (".dv", ".r3d"): ("a DeltaVision image", _BIO_FORMATS),
    (".nd", ".stk"): ("a MetaMorph image", _BIO_FORMATS),
    (".sld", ".sldy"): ("a 3i SlideBook file", _BIO_FORMATS),
    (".ics", ".ids"): ("an ICS image", _BIO_FORMATS),
    (".pic",): ("a Bio-Rad image", _BIO_FORMATS),
    (".mvd2",): ("a Volocity library", _BIO_FORMATS),
    (".obf", ".msr"): ("an Imspector file", _BIO_FORMATS),
    (".svs", ".ndpi", ".qptiff"): ("a scanned slide", _BIO_FORMATS),
    (".am", ".amiramesh"): ("an Amira mesh", _BIO_FORMATS),
    (".dcimg", ".his"): ("a Hamamatsu recording", _BIO_FORMATS),
    (".klb",): ("a Keller Lab block file", _BIO_FORMATS),
    (".dm3", ".dm4"): ("a Gatan DigitalMicrograph file", "Convert it with IMOD's dm2mrc."),
    (".emd", ".ser", ".emi"): ("an electron microscope's EMD or TIA file", _ROSETTA),
    (".em", ".spi", ".hed"): (
        "an EM, SPIDER or IMAGIC map",
        "Convert it with EMAN2's e2proc3d.py.",
    ),
    (".eer",): ("a movie of electron events", "Convert it with relion_convert_to_tiff."),
    (".isq", ".aim"): ("a Scanco scan", "Load it with itk-ioscanco, and save it as NRRD."),
    (".rsq",): ("a Scanco scan's projections", "Reconstruct them with the scanner's software."),
    (".pca",): ("the settings of a GE phoenix scan", "Give its reconstruction's .pcr as input."),
    (".vgl",): ("a VGStudio project", "Export the volume from VGStudio as .vgi with .vol."),
    (".mnc",): ("a MINC volume", "Convert it with mnc2nii."),
    (".mgh", ".mgz"): ("a FreeSurfer volume", "Convert it to NIfTI with mri_convert."),
    (".par",): ("a Philips PAR/REC scan", "Convert it with dcm2niix."),
    (".vti",): ("a VTK XML image", "Save it from ParaView as .vtk or .mhd."),
    (".mat",): ("a MATLAB file", "Save the array with MATLAB's h5write or niftiwrite."),
    (".npz",): ("an archive of NumPy arrays", "Unzip it, and give one of its .npy files."),
    (".avi", ".mp4", ".mov", ".gif"): ("a video", "Save its frames as PNG slices with ffmpeg."),
    (".zraw",): ("the data of a MetaImage", "Give its .mhd header as input."),
    (".zip", ".tar", ".tar.gz", ".tgz", ".7z"): ("an archive", "Unpack it."),
}


def refuse_known(location: Location) -> None:
    # Files from OpenVMS, which Scanco's scanners run, and from CDs end in a version number.
    name = re.sub(r";\d+$", "", location.name.lower())
    for endings, (kind, remedy) in _KNOWN.items():
        if name.endswith(endings):
            raise InputError(f"{location} is {kind}, which bigdiffuse does not read. {remedy}")
