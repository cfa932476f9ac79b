"""Real and reported files through `bigdiffuse run`, against what their own libraries read."""

from pathlib import Path

import liffile
import nd2
import numpy as np
import olefile
import pydicom
import pytest
import zarr
from pylibCZIrw import czi

import bigdiffuse
from bigdiffuse.cli.main import main
from bigdiffuse.errors import InputError
from tests.formats.instruments.support import assert_reads, assert_refused
from tests.formats.support import load, voxels_of

UM, MM = "micrometer", "millimeter"


def stitched(path):
    with czi.open_czi(str(path)) as file:
        return file.read()[..., 0]


def projections(path):
    with olefile.OleFileIO(path) as file:
        data = b"".join(file.openstream(f"ImageData1/Image{n + 1}").read() for n in range(7))
    return np.frombuffer(data, "uint16").reshape(7, 256, 256)


def hounsfield(path):
    files = sorted(map(pydicom.dcmread, path.iterdir()), key=lambda d: d.ImagePositionPatient[2])
    return np.float32([pydicom.pixels.apply_modality_lut(d.pixel_array, d) for d in files])


def truth(path):
    return np.load(path.with_name("truth.npy"))


def leica(name):
    return lambda path: liffile.imread(path, f"^{name}$")


REAL, CASES = "samples/instruments/", "cases/"
FILES = [
    (REAL + "cluster.nd2", None, nd2.imread, "tzcyx", (0.5, 0.167809, 0.167809), UM),
    (REAL + "mosaic_test.czi", None, stitched, "yx", (1.083333,) * 2, UM),
    (REAL + "xz-example.lif", "xzy", leica("xzy"), "yczx", (0.1402787, 0.2290615, 0.1402798), UM),
    (REAL + "xz-example.lif", "xzt", lambda p: leica("xzt")(p)[..., None, :], "tczyx", None, None),
    (REAL + "txrm_test_chip_tomo.txrm", None, projections, "tyx", (0.1557895,) * 2, UM),
    (REAL + "dicom-ct/CT5N", None, hounsfield, "zyx", (2.5, 0.488281, 0.488281), MM),
    (REAL + "dicom-ct", None, lambda p: hounsfield(p / "CT5N"), "zyx", None, None),
    (CASES + "bigdataviewer/bdv.h5", None, truth, "zyx", (2, 0.4, 0.4), UM),
    (CASES + "bigdataviewer/bdv.xml", None, truth, "zyx", (2, 0.4, 0.4), UM),
    (CASES + "imaris/cells.ims", None, truth, "zyx", (2, 0.5, 0.5), UM),
    (
        CASES + "bmp-with-preview",
        None,
        lambda p: truth(p.parent / "slice-names/a"),
        "zyx",
        None,
        None,
    ),
    (CASES + "slice-names/decimal", None, truth, "zyx", None, None),
    (
        CASES + "slice-names/leica",
        None,
        lambda p: np.stack([truth(p)[c::2] for c in (0, 1)]),
        "czyx",
        None,
        None,
    ),
    (
        CASES + "slice-names/stacks",
        None,
        lambda p: truth(p).reshape(2, 6, 16, 24),
        "tzyx",
        None,
        None,
    ),
    (
        CASES + "containers/dicom",
        None,
        lambda p: np.float32(truth(p)) - 1024,
        "zyx",
        (0.02,) * 3,
        MM,
    ),
    (CASES + "containers/vol.n5", None, truth, "zyx", (1, 1, 1), None),
    (CASES + "containers/precomputed", None, truth, "zyx", (40, 4, 4), "nanometer"),
    (CASES + "containers/scan.vgi", None, truth, "zyx", (0.02,) * 3, MM),
    (CASES + "containers/pair.hdr", None, truth, "zyx", (0.02,) * 3, MM),
    (
        CASES + "containers/image.ozx",
        None,
        lambda p: zarr.open_group(zarr.storage.ZipStore(p), mode="r")["scale0/image"][:],
        "zyx",
        (2, 0.5, 0.5),
        None,
    ),
]
each_file = pytest.mark.parametrize(
    ("name", "scene", "reference", "axes", "spacing", "unit"), FILES, ids=[row[0] for row in FILES]
)


@each_file
def test_reading(shared, name, scene, reference, axes, spacing, unit):
    assert_reads(shared / name, reference(shared / name), axes, spacing, unit, scene=scene)


@pytest.mark.slow
@each_file
def test_running(shared, tmp_path, name, scene, reference, axes, spacing, unit):
    words = [
        "run",
        str(shared / name),
        str(tmp_path / "a.ome.zarr"),
        "--quiet",
        "--dtype",
        "float32",
    ]
    words += ["--time", "0.5", "--threshold", "0.05", *(["--scene", scene] if scene else [])]
    assert main(words) == 0
    result = load(tmp_path / "a.ome.zarr")
    if spacing:
        assert (result.geometry.spacing, result.geometry.unit) == (pytest.approx(spacing), unit)
    given = np.float32(reference(shared / name)).transpose(
        [axes.index(a) for a in "tczyx" if a in axes]
    )
    last = (-1,) * len(set(axes) & set("tc"))
    expected = bigdiffuse.diffuse(
        given[last], time=0.5, threshold=0.05, spacing=result.geometry.spacing
    )
    ordered = "".join(axis for axis in "tczyx" if axis in axes)
    np.testing.assert_allclose(
        voxels_of(result, ordered)[last], expected, atol=1e-4 * np.ptp(given)
    )


def test_scout_views_are_no_volume(shared):
    assert_refused(shared / REAL / "dicom-ct/CT2N", "no volume.*orientation")


def test_a_batch_runs_all_scenes(shared, tmp_path):
    source = {"path": str(shared / REAL / "xz-example.lif"), "scene": "all"}
    settings = {"input": source, "diffusion": {"time": 0, "threshold": 0.05}}
    report = bigdiffuse.run(settings | {"output": str(tmp_path / "{stem}-{scene}.npy")})
    names = [Path(job["output"]).stem for job in report["jobs"]]
    assert names == ["xz-example-xzt", "xz-example-xzy", "xz-example-xz"]
    np.testing.assert_array_equal(
        np.load(tmp_path / f"{names[1]}.npy"), leica("xzy")(source["path"])
    )
    with pytest.raises(InputError, match=r"\{scene\}"):
        bigdiffuse.run(settings | {"output": str(tmp_path / "a.npy")})
