"""Large Imaris, DICOM and .nii.gz inputs on two workers of 1 GiB.

    python -m benchmarks.large_inputs [--gigabytes 4] [imaris dicom nifti]

Each input repeats one slab along z, so that only this slab has to be compressed.
"""

import argparse
import json
import struct
import zlib
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import zarr

import bigdiffuse
from benchmarks.commands import COMMAND, FOLDER, absolute_threshold, fixed, planned
from benchmarks.processes import watch
from benchmarks.volumes import as_uint16, two_phases
from bigdiffuse.boxes import Box, Grid
from bigdiffuse.storage import Location

WORK = FOLDER / "large-inputs"
WORKERS = ["--workers", "2", "--memory", "1GiB"]
LIMIT = 2**30
TIME = 0.5
PERIOD = 48
CHUNK = (16, 128, 128)
# The region that is checked, and the margin beyond which the filter has no effect on it.
REGION, MARGIN = 40, 24


def make_slab(tile: np.ndarray, side: int) -> np.ndarray:
    """With a ramp, so that no two places in a plane are alike."""
    slab = np.pad(tile, [(0, 0), *[(0, side - PERIOD)] * 2], mode="wrap")
    slab += np.add.outer(np.arange(side), 2 * np.arange(side)).astype(np.uint16)
    return slab


def write_imaris(slab: np.ndarray, side: int) -> Path:
    def describe(group: h5py.Group, **values: object) -> None:
        for key, value in values.items():
            group.attrs[key] = np.frombuffer(str(value).encode(), "S1")

    grid = Grid((side,) * 3, CHUNK)
    padded = tuple(np.multiply(grid.counts, CHUNK).tolist())
    slab, packed = np.pad(slab, [(0, 0), *[(0, padded[1] - side)] * 2]), {}
    with h5py.File(path := WORK / "in.ims", "w") as file:
        channel = file.create_group("DataSet/ResolutionLevel 0/TimePoint 0/Channel 0")
        describe(channel, ImageSizeX=side, ImageSizeY=side, ImageSizeZ=side)
        ends = {f"Ext{end}{n}": x for end, x in (("Min", 0), ("Max", side)) for n in range(3)}
        describe(file.create_group("DataSetInfo/Image"), Unit="um", **ends)
        data = channel.create_dataset("Data", padded, "uint16", chunks=CHUNK, compression=1)
        for z, y, x in grid:
            if (own := (z % (PERIOD // CHUNK[0]), y, x)) not in packed:
                packed[own] = zlib.compress(slab[Grid(slab.shape, CHUNK).box(own).slices].copy(), 1)
            data.id.write_direct_chunk(grid.box((z, y, x)).start, packed[own])
    return path


def write_dicom(slab: np.ndarray, side: int) -> Path:
    (folder := WORK / "in").mkdir()
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2"
    dataset.PixelSpacing, dataset.ImageOrientationPatient = [1, 1], [1, 0, 0, 0, 1, 0]
    for z in range(side):
        dataset.set_pixel_data(slab[z % PERIOD], "MONOCHROME2", 16)
        dataset.ImagePositionPatient = [0, 0, z]
        dataset.save_as(folder / f"IM{side - z:05}", enforce_file_format=True)
    return folder


def write_nifti(slab: np.ndarray, side: int) -> Path:
    """One gzip stream, as nibabel writes. After a full flush, its blocks can be repeated."""
    header = nibabel.Nifti1Header()
    header.set_data_shape((side,) * 3)
    header.set_data_dtype("uint16")
    header.set_data_offset(352)
    packer = zlib.compressobj(1, wbits=-15)
    pieces = [header.binaryblock + bytes(4), *(plane.tobytes() for plane in slab)]
    packed = [packer.compress(piece) + packer.flush(zlib.Z_FULL_FLUSH) for piece in pieces]
    checksum = length = 0
    with (path := WORK / "in.nii.gz").open("wb") as file:
        file.write(b"\x1f\x8b\x08" + bytes(7))
        for number in [0, *(1 + z % PERIOD for z in range(side))]:
            file.write(packed[number])
            checksum, length = zlib.crc32(pieces[number], checksum), length + len(pieces[number])
        file.write(packer.flush() + struct.pack("<II", checksum, length % 2**32))
    return path


WRITERS = {"imaris": write_imaris, "dicom": write_dicom, "nifti": write_nifti}


def compared(
    output: Path, slab: np.ndarray, threshold: float, corner: tuple
) -> tuple[float, float]:
    """In grey levels: a region's largest error against the filter in memory, and largest change."""
    result = zarr.open_array(output, mode="r")
    region = Box(corner, tuple(start + REGION for start in corner))
    around = region.grown((MARGIN,) * 3) & Box.of_shape(result.shape)
    given = slab[:, *around.slices[1:]][np.arange(around.start[0], around.stop[0]) % PERIOD]
    expected = bigdiffuse.diffuse(
        given, time=TIME, threshold=threshold, rescale_trace=False, time_step="fixed"
    )
    inner, found = region.relative_to(around).slices, result[region.slices].astype(float)
    return float(np.abs(found - expected[inner]).max()), float(np.abs(found - given[inner]).max())


def measure(kind: str, side: int) -> dict:
    tile = as_uint16(two_phases(PERIOD))
    slab, output = make_slab(tile, side), WORK / "out.zarr"
    Location.parse(WORK).remove()
    WORK.mkdir(parents=True)
    try:
        words = [WRITERS[kind](slab, side), output, *fixed(tile, TIME), *WORKERS]
        plan, run = planned(words), watch([*COMMAND, "run", *words])
        # Across a seam between the first blocks, and in the last corner.
        seam = tuple(min(edge - REGION // 2, side - REGION) for edge in plan["block"])
        threshold, corners = absolute_threshold(tile), (seam, (side - REGION,) * 3)
        errors, changes = zip(*(compared(output, slab, threshold, c) for c in corners), strict=True)
    finally:
        Location.parse(WORK).remove()
    # Rounding to whole numbers accounts for half a level.
    is_right = max(errors) <= 1 and min(changes) > 100
    return {
        "input": kind,
        "side": side,
        "gigabytes": round(2 * side**3 / 1e9, 2),
        "seconds": round(run.seconds, 1),
        "driver_peak_mib": run.driver_peak >> 20,
        "worker_peak_mib": run.worker_peak >> 20,
        "block": plan["block"],
        "largest_error": max(errors),
        "largest_change": max(changes),
        "passed": is_right and 0 < run.worker_peak <= LIMIT,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("inputs", nargs="*", help=f"of {', '.join(WRITERS)} (default: all)")
    parser.add_argument("--gigabytes", type=float, default=4, help="of voxels; 0.25 or more")
    arguments = parser.parse_args()
    if set(arguments.inputs) - WRITERS.keys() or arguments.gigabytes < 0.25:
        parser.error("no such input, or so small that it would not be given to workers")
    side, results = int(np.ceil((arguments.gigabytes * 1e9 / 2) ** (1 / 3))), []
    for kind in arguments.inputs or WRITERS:
        results.append(measure(kind, side))
        print(json.dumps(results[-1]), flush=True)
    return int(not all(result["passed"] for result in results))


if __name__ == "__main__":
    raise SystemExit(main())
