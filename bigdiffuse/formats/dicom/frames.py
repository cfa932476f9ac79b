"""The frames of a DICOM file: where each lies, and how its pixels are read."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydicom
from pydicom import encaps, pixels, uid

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import Contiguous, truncated
from bigdiffuse.formats.common.registry import require
from bigdiffuse.formats.common.voxels import as_input_error
from bigdiffuse.storage import Location

CONVERT = "Convert it with dcm2niix."
_DECOMPRESS = "Export it uncompressed, or try GDCM's gdcmconv --raw."
_PIXEL_TAGS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_GREY = ("MONOCHROME1", "MONOCHROME2")
# pydicom has these decoded only by libraries that are not free for every use.
_BY_IMAGECODECS = {
    **dict.fromkeys((uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit), "jpeg8_decode"),
    **dict.fromkeys((uid.JPEGLSLossless, uid.JPEGLSNearLossless), "jpegls_decode"),
}
# What tells frames at one position apart, the most telling first.
CHANNEL_TAGS = ("EchoNumbers", "EffectiveEchoTime", "DiffusionBValue")
TIME_TAGS = (
    *("TemporalPositionIdentifier", "TemporalPositionIndex", "TriggerTime"),
    *("NominalPercentageOfCardiacPhase", "FrameReferenceTime", "AcquisitionNumber"),
)
# Each has an entry for every frame of a file, and counts something other than slices.
OTHER_VECTORS = (
    *("EnergyWindowVector", "DetectorVector", "PhaseVector", "RotationVector", "RRIntervalVector"),
    *("TimeSlotVector", "AngularViewVector", "TimeSliceVector"),
    *("FramePrimaryAngleVector", "FrameSecondaryAngleVector"),
)
# Among a frame's tags if its position is its own, and not just that of its file.
OWN_POSITION = "PlanePositionSequence"
CODING = "TransferSyntaxUID"
_KEPT = (
    *("SeriesInstanceUID", "SeriesNumber", "SeriesDescription", "SOPInstanceUID", "ImageType"),
    *("InstanceNumber", "ImagePositionPatient", "ImageOrientationPatient", "SliceLocation"),
    *("PixelSpacing", "ImagerPixelSpacing", "SpacingBetweenSlices", "SliceThickness", "FrameTime"),
    *("FrameTimeVector", "GridFrameOffsetVector", "PhotometricInterpretation"),
    *("RescaleSlope", "RescaleIntercept", "DoseGridScaling", "WindowCenter", "WindowWidth"),
    *("SliceVector", "SliceLocationVector"),
    *OTHER_VECTORS,
    *CHANNEL_TAGS,
    *TIME_TAGS,
)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence pydicom, which warns of each value that breaks the standard, as many scanners' do."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@dataclass(frozen=True)
class PixelFormat:
    """The shape and type of a frame's pixels, which the frames of a volume must share."""

    shape: tuple[int, ...]
    dtype: np.dtype
    bits: int
    # Why they cannot be read, which matters only if their series is chosen.
    obstacle: str | None


@dataclass(frozen=True)
class Frame:
    file: Location
    number: int
    pixel_format: PixelFormat
    # Where its pixels lie, if they are plain.
    offset: int | None
    tags: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.file.name}{f' (frame {self.number + 1})' * bool(self.number)}"

    def numbers(self, tag: str) -> tuple[float, ...]:
        return tuple(map(float, np.ravel(self.tags.get(tag, ()))))

    def value(self, tag: str, default: float = 0.0) -> float:
        return next(iter(self.numbers(tag)), default)


def _parse(stream: Any, **options: Any) -> Any:
    dataset = pydicom.dcmread(stream, force=True, **options)
    if "TransferSyntaxUID" not in dataset.file_meta:
        # Old files have no preamble.
        is_implicit, is_little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = (
            uid.ImplicitVRLittleEndian if is_implicit else explicit
        )
    return dataset


def frames_of(file: Location) -> list[Frame]:
    """The frames of a DICOM file. A report or a treatment plan has none."""
    with file.open() as stream:
        dataset = _parse(stream, defer_size=256)
        tag = next((tag for tag in _PIXEL_TAGS if tag in dataset), None)
        if tag is None:
            kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
            is_whole = "SeriesInstanceUID" in dataset or kind == uid.MediaStorageDirectoryStorage
            if kind and is_whole and "Image Storage" not in kind.name:
                return []
            raise InputError(f"{file} is truncated or damaged: it has no pixels. Copy it again.")
        # Long values are fetched later, and from a file with this name unless there is none.
        dataset.filename, dataset.buffer = None, stream
        pixel_format, count = _pixel_format(dataset, tag), int(dataset.get("NumberOfFrames") or 1)
        start = _plain_start(dataset, tag, pixel_format, count, file)
        size = int(np.prod(pixel_format.shape)) * pixel_format.dtype.itemsize
        shared = _tags(dataset) | _grouped_tags(dataset.get("SharedFunctionalGroupsSequence"), 0)
        shared[CODING] = dataset.file_meta.TransferSyntaxUID
        each = dataset.get("PerFrameFunctionalGroupsSequence")
        return [
            Frame(
                file, n, pixel_format, start and start + n * size, shared | _grouped_tags(each, n)
            )
            for n in range(count)
        ]


def _tags(dataset: Any) -> dict[str, Any]:
    values = {tag: dataset.get(tag) for tag in _KEPT if tag in dataset}
    return {tag: value for tag, value in values.items() if value is not None and value != ""}


def _grouped_tags(groups: Any, number: int) -> dict[str, Any]:
    """One frame's tags from an enhanced file's shared or per-frame functional groups."""
    tags: dict[str, Any] = {}
    for element in groups[number] if groups else ():
        if element.VR == "SQ" and element.value and not element.is_private:
            tags |= _tags(element.value[0])
            tags |= {OWN_POSITION: True} if element.keyword == OWN_POSITION else {}
    return tags


def _pixel_format(dataset: Any, tag: str) -> PixelFormat:
    bits, high = dataset.get("BitsStored") or dataset.BitsAllocated, dataset.get("HighBit") or 0
    unread = {
        "its values in the upper bits of each word": bits <= high < dataset.BitsAllocated,
        "a colour palette": dataset.get("PhotometricInterpretation") == "PALETTE COLOR",
        "a table of values in place of a slope": "ModalityLUTSequence" in dataset,
        "its slices side by side, as a Siemens mosaic": "MOSAIC"
        in (dataset.get("ImageType") or ()),
        "the tiles of a slide": "TotalPixelMatrixRows" in dataset,
    }
    obstacle = next((what for what, is_so in unread.items() if is_so), None)
    kind = "ui"[dataset.get("PixelRepresentation") or 0] if tag == "PixelData" else "f"
    order = ">" if dataset.file_meta.TransferSyntaxUID == uid.ExplicitVRBigEndian else "<"
    dtype = np.dtype(f"{order}{kind}{max(1, dataset.BitsAllocated // 8)}")
    samples = dataset.get("SamplesPerPixel") or 1
    shape = (dataset.Rows, dataset.Columns, samples)[: 2 + (samples > 1)]
    return PixelFormat(shape, dtype, bits, obstacle)


def _plain_start(
    dataset: Any, tag: str, pixel_format: PixelFormat, count: int, file: Location
) -> int | None:
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax not in uid.UncompressedTransferSyntaxes or syntax.is_deflated:
        return None
    element = dataset.get_item(tag, keep_deferred=True)
    if file.size() < element.value_tell + element.length:
        raise truncated(file, file.size(), element.value_tell + element.length)
    is_swapped = dataset.BitsAllocated == 8 and not syntax.is_little_endian
    if len(pixel_format.shape) > 2 or dataset.BitsAllocated % 8 or is_swapped:
        return None
    if element.length < (
        needed := count * dataset.Rows * dataset.Columns * pixel_format.dtype.itemsize
    ):
        raise truncated(file, element.length, needed)
    return int(element.value_tell)


def read_frame(
    file: Location, number: int, offset: int | None, pixel_format: PixelFormat, box: Box
) -> np.ndarray:
    if offset is None:
        values = _decoded(file, number).reshape(pixel_format.shape)[box.slices]
    else:
        values = Contiguous(file, offset, pixel_format.shape, pixel_format.dtype).read(box)
    values = values.astype(pixel_format.dtype.name, copy=False)
    if pixel_format.dtype.kind == "f" or not (
        spare := 8 * pixel_format.dtype.itemsize - pixel_format.bits
    ):
        return values
    # The bits above those that are stored may hold anything.
    return values << spare >> spare


def _decoded(file: Location, number: int) -> np.ndarray:
    with file.open() as stream, without_warnings():
        dataset = _parse(stream, stop_before_pixels=True)
        syntax, count = dataset.file_meta.TransferSyntaxUID, int(dataset.get("NumberOfFrames") or 1)
        doubt = f"It is coded as {syntax.name}. Unless it is damaged, its decoder falls short."
        with as_input_error(file, f"{doubt} {_DECOMPRESS}"):
            if syntax in _BY_IMAGECODECS and dataset.PhotometricInterpretation in _GREY:
                codecs = require("imagecodecs", f"{file}, which is compressed as {syntax.name},")
                # Past the tag, type and length of the pixel data.
                stream.seek(12, 1)
                packed = encaps.get_frame(stream, number, number_of_frames=count)
                return getattr(codecs, _BY_IMAGECODECS[syntax])(packed)
            _check_decoder(syntax, file)
            stream.seek(0)
            # Parsing a whole file is more forgiving, but reads all its frames.
            is_seekable = count > 1 and dataset.preamble is not None and not syntax.is_deflated
            return pixels.pixel_array(stream if is_seekable else _parse(stream), index=number)


def _check_decoder(syntax: uid.UID, file: Location) -> None:
    try:
        decoder = pixels.get_decoder(syntax)
    except NotImplementedError:
        raise InputError(
            f"{file} has the transfer syntax {syntax.name}, which cannot be decoded. {_DECOMPRESS}"
        ) from None
    if not decoder.is_available:
        raise InputError(
            f"{file} is compressed as {syntax.name}, which needs more packages: "
            'pip install "pylibjpeg[all]"'
        )
