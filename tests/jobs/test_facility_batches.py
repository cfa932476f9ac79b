"""Folders of halves and of scans, as instruments leave them."""

import json
import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile

import bigdiffuse
from bigdiffuse import InputError
from bigdiffuse.boxes import Box
from bigdiffuse.cli.main import main
from bigdiffuse.formats import ReadOptions, changed_file, inventory, open_volume
from bigdiffuse.storage import Location
from tests.jobs.support import as_file, noisy, read

SHAPE = (6, 16, 16)
SETTINGS = {"time": 0.5, "threshold": 0.05}
FLAGS = ["--time", "0.5", "--threshold", "0.05"]


def save_mrc(path, values, labels=("by the microscope",)):
    with mrcfile.new(path, values) as file:
        file.header.label[: len(labels)], file.header.nlabl = labels, len(labels)


def labels_of(path):
    assert mrcfile.validate(path)
    with mrcfile.open(path) as file:
        return [label.rstrip() for label in file.get_labels()]


def save_scans(*names, shape=SHAPE, dtype="float32"):
    scans = [noisy(shape, seed).astype(dtype) for seed in range(len(names))]
    for name, scan in zip(names, scans, strict=True):
        Path("scans", name).mkdir(parents=True)
        for number, plane in enumerate(scan):
            tifffile.imwrite(f"scans/{name}/rec_{number}.tif", plane)
    return scans


def opened(path="scans", axes="tzyx"):
    return open_volume(Location.parse(path), ReadOptions(axes=axes))


def test_a_folder_of_halves_from_the_command_line():
    means = {}
    for seed, name in enumerate("ab"):
        even, odd = noisy(SHAPE, seed) + np.random.default_rng(9).normal(0, 0.3, (2, *SHAPE))
        save_mrc(f"{name}_EVN.mrc", even := even.astype("f4"))
        save_mrc(f"{name}_ODD.mrc", odd := odd.astype("f4"))
        means[name] = (even + odd) / 2
    assert main(["run", "*.mrc", "out/{name}", "--other-half-replace", "EVN,ODD", *FLAGS]) == 0
    assert sorted(path.name for path in Path("out").glob("*.mrc")) == ["a_EVN.mrc", "b_EVN.mrc"]
    for name, mean in means.items():
        expected = bigdiffuse.diffuse(mean, **SETTINGS)
        np.testing.assert_allclose(mrcfile.read(f"out/{name}_EVN.mrc"), expected, atol=1e-5)
        record = json.loads(Path(f"out/{name}_EVN.mrc.bigdiffuse.json").read_text())
        assert record["job"]["input.other_half.path"].endswith(f"{name}_ODD.mrc")


@pytest.mark.parametrize("count", [1, 10])
def test_an_mrc_output_says_how_it_was_made(count):
    own = [f"step {number}" for number in range(count)]
    save_mrc("in.mrc", noisy(SHAPE), own)
    output = {"path": "out.mrc", "snapshots": [0.25]}
    bigdiffuse.run({"input": "in.mrc", "output": output, "diffusion": SETTINGS})
    bigdiffuse.run({"input": "in.mrc", "output": "map.mrc", "orientation": {"maps": "anisotropy"}})
    for name, text in {
        "out.mrc": "cEED time 0.5 lambda 0.05 rel sigma 0.5 rho 2",
        "out_t0.25.mrc": "cEED time 0.25 lambda 0.05 rel sigma 0.5 rho 2",
        "map.mrc": "anisotropy; noise scale 0.5, feature scale 2.0, stride 1",
    }.items():
        assert labels_of(name) == [*own[:9], f"bigdiffuse {bigdiffuse.__version__}: {text}"]


def test_an_mrc_output_of_two_halves_says_so():
    for seed, name in enumerate(("EVN.mrc", "ODD.mrc")):
        save_mrc(name, noisy(SHAPE, seed))
    assert main(["run", "EVN.mrc", "out.mrc", "--other-half", "ODD.mrc", *FLAGS]) == 0
    assert labels_of("out.mrc")[-1] == "bigdiffuse: made from the mean of both halves"


def test_scans_as_a_batch_of_slices_and_as_a_time_series():
    scans = save_scans("scan_2", "scan_10")
    expected = [bigdiffuse.diffuse(scan, **SETTINGS) for scan in scans]
    assert main(["run", "scans/*", "out/{name}/", *FLAGS]) == 0
    np.testing.assert_allclose(tifffile.imread("out/scan_10/rec_3.tif"), expected[1][3], atol=1e-5)
    assert main(["run", "scans", "out.zarr", "--axes", "tzyx", *FLAGS]) == 0
    np.testing.assert_allclose(read(), expected, atol=1e-5)


def test_what_lies_beside_the_scans():
    save_scans("scan_1", "scan_2", "flats")
    Path("scans/logs").mkdir()
    tifffile.imwrite("scans/overview.tif", noisy((4, 5)))
    notices = " ".join(opened().notices)
    assert "their order is flats, scan_1, scan_2" in notices
    assert "no slices: logs" in notices
    assert opened("scans/scan_*", "czyx").voxels.shape == (1, 2, *SHAPE)


@pytest.mark.parametrize(
    ("odd_one", "words"),
    [
        ({"shape": (5, 16, 16)}, r"scan_2 is \(5, 16, 16\)"),
        ({"dtype": "int16"}, "scan_2 is .* int16"),
        ({"shape": (0, 16, 16)}, "scan_2 holds no slices"),
    ],
)
def test_an_unequal_scan_is_refused_by_name(odd_one, words):
    save_scans("scan_1", "scan_3")
    save_scans("scan_2", **odd_one)
    with pytest.raises(InputError, match=words):
        opened()


@pytest.mark.parametrize(
    ("numbers", "axes", "gap"),
    [
        (("8", "9", "11", "12"), "tzyx", "scan_9 to scan_11"),
        (("1_0930", "3_1012", "4_1100"), "tzyx", "scan_1_0930 to scan_3_1012"),
        (("1_0930", "2_1012", "3_1100"), "tzyx", None),
        (("10", "20", "30"), "tzyx", None),
        (("1",), "tzyx", None),
        (("405", "488", "640"), "czyx", None),
    ],
)
def test_a_missing_time_point_gets_a_notice(numbers, axes, gap):
    save_scans(*(f"scan_{number}" for number in numbers))
    told = [notice for notice in opened(axes=axes).notices if "jump" in notice]
    assert [f"jump from {gap}," in notice for notice in told] == [True] * bool(gap)


@pytest.mark.parametrize(
    ("numbers", "is_told"),
    [
        (("0.25", "0.5"), True),
        (("0", "0.25", "0.5", "0.75", "1.0"), True),
        (("-20", "-10", "0", "10"), True),
        (("1.9", "2.0", "2.1"), False),
        (tuple(f"1.{n}" for n in range(1, 12)), False),
        (("2024-12-31", "2025-01-01"), False),
    ],
)
def test_scans_go_by_the_values_of_their_numbers(numbers, is_told):
    scans = save_scans(*(f"load_{number}kN" for number in numbers), shape=(2, 4, 4))
    volume = opened()
    np.testing.assert_array_equal(
        volume.voxels.read(Box.of_shape(volume.voxels.shape))[:, 0], scans
    )
    assert any("their order is" in notice for notice in volume.notices) == is_told


@pytest.mark.parametrize("key", ["other_half", "mask"])
@pytest.mark.parametrize(("numbers", "is_refused"), [("123", False), ("234", True), ("456", False)])
def test_a_series_that_is_shifted_against_the_input_is_refused(key, numbers, is_refused, capsys):
    save_scans(*(f"t{n}_EVN" for n in "123"), *(f"t{n}_ODD" for n in numbers))
    given = {"path": "scans/*_EVN", "axes": "tzyx", key: {"path": "scans/*_ODD", "axes": "tzyx"}}
    settings = {"input": given, "output": "out.zarr", "diffusion": SETTINGS}
    assert main(["plan", as_file(settings)]) == 2 * is_refused
    assert ("t2_ODD where the input has t1_EVN" in capsys.readouterr().err) == is_refused


def test_words_given_as_the_other_half_get_the_right_flag(capsys):
    save_mrc("a_EVN.mrc", noisy(SHAPE))
    assert main(["run", "*.mrc", "out/{name}", "--other-half", "EVN,ODD"]) == 2
    assert "--other-half-replace EVN,ODD" in capsys.readouterr().err


def test_scans_without_axes_get_the_remedy():
    save_scans("scan_1", "scan_2")
    with pytest.raises(InputError, match=r"such as scan_1.* input\.axes: tzyx.*`inputs`"):
        opened(axes=None)


def test_a_changed_slice_is_named_with_its_scan():
    save_scans("scan_1", "scan_2")
    before = inventory(opened())
    assert changed_file(opened(), before.stamps) is None
    shutil.copy("scans/scan_2/rec_0.tif", "scans/scan_1/rec_4.tif")
    assert inventory(opened()).fingerprint != before.fingerprint
    assert changed_file(opened(), before.stamps) == "the file scan_1/rec_4.tif has changed"
