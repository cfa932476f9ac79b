"""DICOM files and series, through pydicom."""

from __future__ import annotations

from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stored import Stored
from bigdiffuse.formats.dicom.finding import recognises
from bigdiffuse.storage import Location

__all__ = ["read", "recognises"]


def read(location: Location, options: ReadOptions) -> Stored:
    # Every folder is asked whether it is DICOM, also where pydicom is not installed.
    from bigdiffuse.formats.dicom import series

    return series.read(location, options)
