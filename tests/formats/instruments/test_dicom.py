import os
import shutil

import imagecodecs
import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import Dataset, encaps, uid

from bigdiffuse.formats import is_volume
from tests.formats.instruments.support import assert_notes, assert_reads, assert_refused
from tests.formats.support import assert_placed_like, load, noise, place, voxels_of

VALUES = noise((5, 32, 36))
MM = "millimeter"


def dataset_of(values, **tags):
    dataset = Dataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID, dataset.SeriesNumber = (
        uid.CTImageStorage,
        "1.1",
        1,
    )
    dataset.PixelSpacing, dataset.ImageOrientationPatient = [0.5, 0.25], [1, 0, 0, 0, 1, 0]
    dataset.set_pixel_data(values, "MONOCHROME2", 8 * values.itemsize)
    for tag, value in tags.items():
        setattr(dataset, tag, value)
    return dataset


def save(dataset, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def write_series(folder, values=VALUES, name="IM{}", step=(0, 0, 2), change=None, **tags):
    """Names and instance numbers run against the positions."""
    for z, plane in enumerate(values):
        position = [round(float(n), 6) for n in np.add((3, 4, 5), np.multiply(step, z))]
        dataset = dataset_of(plane, ImagePositionPatient=position, InstanceNumber=9 - z, **tags)
        if change:
            change(dataset, z)
        save(dataset, folder / name.format(9 - z))
    return folder


@pytest.mark.parametrize("name", ["IM{}", "{}.dcm", "1.2.840.{}", "study/series/{}.IMA"])
def test_slices_go_by_position(tmp_path, name):
    write_series(tmp_path, name=name)
    (tmp_path / "notes.txt").write_text("a note")
    assert_reads(tmp_path, VALUES, "zyx", (2, 0.5, 0.25), MM)
    assert not is_volume(place(tmp_path))


def test_an_oblique_series_lies_where_itk_puts_it(tmp_path):
    write_series(tmp_path, step=(-1.6, 1.2, 0), ImageOrientationPatient=[0.6, 0.8, 0, 0, 0, -1])
    itk = pytest.importorskip("SimpleITK")
    image = itk.ReadImage(itk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path)))
    assert_placed_like(assert_reads(tmp_path, itk.GetArrayFromImage(image), "zyx"), image)


def test_a_tilted_gantry_and_rounded_positions(tmp_path):
    assert_notes(load(write_series(tmp_path / "a", step=(0, 0.5, 2))), "not at right angles")

    def rounded(dataset, z):
        dataset.ImagePositionPatient = [0, 0, round(z * 0.0125, 3)]

    assert_reads(
        write_series(tmp_path / "b", change=rounded), VALUES, "zyx", (0.0125, 0.5, 0.25), MM
    )


def test_rescaling(tmp_path):
    def own_slope(dataset, z):
        dataset.RescaleSlope, dataset.RescaleIntercept = 0.5 + z, -3

    slopes = 0.5 + np.arange(5)[:, None, None]
    write_series(tmp_path / "a", change=own_slope)
    assert_reads(tmp_path / "a", (VALUES * slopes - 3).astype("float32"), "zyx")
    # With other things in the spare bits.
    tags = {"BitsStored": 12, "HighBit": 11, "RescaleSlope": 1, "RescaleIntercept": -1024}
    write_series(tmp_path / "b", VALUES | 0xA000, **tags)
    assert_reads(tmp_path / "b", VALUES.astype("int16") - 1024, "zyx")


def test_white_is_zero_and_the_window(tmp_path):
    write_series(tmp_path, PhotometricInterpretation="MONOCHROME1", WindowCenter=50, WindowWidth=20)
    volume = assert_reads(tmp_path, VALUES, "zyx")
    assert (volume.white_is_zero, volume.display_ranges) == (True, ((40, 60),))


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.ImplicitVRLittleEndian, None),
        (uid.DeflatedExplicitVRLittleEndian, None),
        (uid.RLELossless, None),
        (
            uid.JPEGLosslessSV1,
            lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16),
        ),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (
            uid.JPEG2000Lossless,
            lambda a: imagecodecs.jpeg2k_encode(a.view("i2"), codecformat="j2k"),
        ),
    ],
)
def test_transfer_syntaxes(tmp_path, syntax, encode):
    values = VALUES.astype("int16") - 60

    def pack(dataset, z):
        if syntax == uid.RLELossless:
            dataset.compress(syntax)
        elif encode:
            dataset.PixelData = encaps.encapsulate([bytes(encode(values[z].view("uint16")))])
            dataset["PixelData"].VR, dataset["PixelData"].is_undefined_length = "OB", True
        dataset.file_meta.TransferSyntaxUID = syntax

    assert_reads(write_series(tmp_path, values, change=pack), values, "zyx")
    os.truncate(tmp_path / "IM5", (tmp_path / "IM5").stat().st_size - 100)
    assert_refused(tmp_path, "IM5.*truncated")


def test_files_without_a_preamble(tmp_path):
    for path in write_series(tmp_path, name="{}.dcm").iterdir():
        dataset = pydicom.dcmread(path)
        dataset.preamble, dataset.file_meta = None, pydicom.FileMetaDataset()
        dataset.save_as(path, implicit_vr=True, little_endian=True)
    assert_reads(tmp_path, VALUES, "zyx")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "IM7").unlink(), "IM8 and IM6 lie 4 mm apart, and others 2"),
        (lambda f: shutil.copy(f / "IM7", f / "IM7 copy"), "is a copy of IM7"),
        (lambda f: write_series(f, VALUES[:2], "B{}"), "at the same position"),
        (lambda f: write_series(f, VALUES[:1, 1:]), "differ in size"),
        (lambda f: write_series(f, VALUES[:1], PixelSpacing=[1, 1]), "differ in pixel size"),
        (lambda f: os.truncate(f / "IM5", 0), "IM5.*truncated"),
        (lambda f: os.truncate(f / "IM5", 200), "IM5.*truncated"),
        (lambda f: os.truncate(f / "IM5", 500), "IM5.*truncated"),
        (lambda f: write_series(f, ImageType=["ORIGINAL", "MOSAIC"]), "mosaic.*dcm2niix"),
        (lambda f: write_series(f, VALUES << 4, BitsStored=12, HighBit=15), "upper bits"),
    ],
)
def test_what_is_no_even_stack_is_refused(tmp_path, damage, message):
    damage(write_series(tmp_path))
    assert_refused(tmp_path, message)


def test_the_largest_series_and_never_a_scout_or_preview(tmp_path):
    write_series(tmp_path)
    write_series(tmp_path, VALUES[:3] + 1, "B{}", SeriesInstanceUID="1.2", SeriesNumber=2)
    write_series(tmp_path, noise((1, 99, 99)), "C{}", ImageType=["ORIGINAL", "LOCALIZER"])
    Image.fromarray(VALUES[0]).save(tmp_path / "preview.png")
    write_series(tmp_path, VALUES[:1], "D{}", SeriesInstanceUID="1.3", ImageType=["A", "MOSAIC"])
    report = dataset_of(VALUES[0], SOPClassUID=uid.BasicTextSRStorage)
    del report.PixelData
    save(report, tmp_path / "report.dcm")
    assert_notes(assert_reads(tmp_path, VALUES, "zyx"), "series 2")
    assert_reads(tmp_path, VALUES[:3] + 1, "zyx", scene="series 2")
    assert_reads(tmp_path / "B*", VALUES[:3] + 1, "zyx")
    assert_notes(assert_reads(tmp_path / "IM9", VALUES[0], "yx"), "give its folder")


@pytest.mark.parametrize(
    ("tag", "axes"), [("TemporalPositionIdentifier", "tzyx"), ("EchoNumbers", "czyx")]
)
def test_repeated_positions(tmp_path, tag, axes):
    for number in 1, 2:
        write_series(
            tmp_path,
            VALUES + number,
            f"{3 - number}-{{}}",
            AcquisitionNumber=number,
            **{tag: number},
        )
    assert_reads(tmp_path, np.stack([VALUES + 1, VALUES + 2]), axes, (2, 0.5, 0.25), MM)
    (tmp_path / "1-5").unlink()
    assert_refused(tmp_path, "same position")


def test_without_positions_the_numbers_count(tmp_path):
    write_series(tmp_path, change=lambda d, _: delattr(d, "ImagePositionPatient"), SliceThickness=3)
    assert_notes(assert_reads(tmp_path, VALUES[::-1], "zyx", (3, 0.5, 0.25), MM), "no positions")
    (tmp_path / "IM7").unlink()
    assert_refused(tmp_path, "no unbroken run")


def group(sequence, **tags):
    outer, inner = Dataset(), Dataset()
    inner.update(tags)
    setattr(outer, sequence, [inner])
    return outer


def test_files_of_many_frames(tmp_path):
    enhanced = dataset_of(
        VALUES,
        SharedFunctionalGroupsSequence=[group("PixelMeasuresSequence", PixelSpacing=[2, 3])],
        PerFrameFunctionalGroupsSequence=[
            group("PlanePositionSequence", ImagePositionPatient=[0, 0, -4 * z]) for z in range(5)
        ],
    )
    assert_reads(save(enhanced, tmp_path / "a"), VALUES[::-1], "zyx", (4, 2, 3), MM)
    plain = dataset_of(VALUES, SpacingBetweenSlices=7, ImagePositionPatient=[1, 2, 3])
    assert_reads(save(plain, tmp_path / "b.dcm"), VALUES, "zyx", (7, 0.5, 0.25), MM)
    movie = dataset_of(VALUES, FrameTime=40)
    movie.compress(uid.RLELossless)
    assert assert_reads(save(movie, tmp_path / "c.dcm"), VALUES, "tyx").geometry.time_step == 40


def test_colour(tmp_path):
    values, dataset = noise((8, 9, 3), "uint8"), dataset_of(VALUES[0])
    dataset.set_pixel_data(values, "RGB", 8)
    assert assert_reads(save(dataset, tmp_path / "a.dcm"), values, "yxc").vector_pixels


def test_one_report_does_not_make_a_folder_dicom(tmp_path):
    for z, plane in enumerate(VALUES):
        Image.fromarray(plane).save(tmp_path / f"{z}.png")
    write_series(tmp_path, VALUES[:1], "{}.dcm")
    np.testing.assert_array_equal(voxels_of(load(tmp_path)), VALUES)


def test_a_jpeg_of_each_slice_is_not_the_volume(tmp_path):
    for z, plane in enumerate(VALUES):
        Image.fromarray(plane.astype("uint8")).save(tmp_path / f"{z}.jpg")
    assert_reads(write_series(tmp_path), VALUES, "zyx")


@pytest.mark.parametrize("tag", ["AngularViewVector", "TimeSliceVector", "EnergyWindowVector"])
def test_frames_that_are_views_or_times_are_not_z(tmp_path, tag):
    dataset = dataset_of(VALUES, SliceThickness=3, DetectorVector=[1] * 5, **{tag: [1, 2, 3, 4, 5]})
    assert_notes(assert_reads(save(dataset, tmp_path / "a.dcm"), VALUES, "tyx"), tag)
    dataset.SliceVector = [1, 2, 1, 2, 1]
    assert_refused(save(dataset, tmp_path / "a.dcm"), f"slices and by {tag}")
    setattr(dataset, tag, [1] * 5)
    dataset.SliceVector = [1, 2, 3, 4, 5]
    assert_reads(save(dataset, tmp_path / "a.dcm"), VALUES, "zyx", (3, 0.5, 0.25), MM)


def test_frames_go_by_their_slice_locations(tmp_path):
    dataset = dataset_of(VALUES, SliceThickness=1, SliceLocationVector=[8, 6, 4, 2, 0])
    assert_reads(save(dataset, tmp_path / "a.dcm"), VALUES[::-1], "zyx", (2, 0.5, 0.25), MM)
    dataset.SliceLocationVector = [0, 2, 4, 6, 12]
    assert_refused(save(dataset, tmp_path / "a.dcm"), "unevenly spaced")


def test_images_at_one_place_are_no_volume_and_say_so(tmp_path):
    groups = [group("PlanePositionSequence", ImagePositionPatient=[1, 2, 3]) for _ in VALUES]
    enhanced = dataset_of(VALUES, SliceThickness=3, PerFrameFunctionalGroupsSequence=groups)
    assert_notes(assert_reads(save(enhanced, tmp_path / "a.dcm"), VALUES, "tyx"), "in 2D")

    def counted(dataset, z):
        dataset.AcquisitionNumber = z

    folder = write_series(tmp_path / "b", step=(0, 0, 0), change=counted)
    assert_notes(assert_reads(folder, VALUES, "tyx"), "input.axes: zyx")
    assert not any("2D" in notice for notice in load(folder, axes="zyx").notices)


@pytest.mark.parametrize("tag", ["TemporalPositionIdentifier", "EchoNumbers"])
def test_times_and_echoes_without_positions_are_not_z(tmp_path, tag):
    def change(dataset, z):
        del dataset.ImagePositionPatient
        setattr(dataset, tag, z % 2)

    assert_refused(write_series(tmp_path, change=change), f"differ in {tag}")


def test_a_report_does_not_hide_the_series_below_it(tmp_path):
    write_series(tmp_path / "S1")
    report = dataset_of(VALUES[0], SOPClassUID=uid.BasicTextSRStorage)
    del report.PixelData
    save(report, tmp_path / "report.dcm")
    assert_reads(tmp_path, VALUES, "zyx")


@pytest.mark.parametrize(
    ("syntax", "message"),
    [
        (uid.MPEG2MPML, "transfer syntax MPEG2.*cannot be decoded"),
        ("1.2.840.10008.1.2.4.110", "transfer syntax .*cannot be decoded"),
        ("1.2.840.113619.5.77", "transfer syntax 1.2.840.113619.5.77, which cannot be decoded"),
        (uid.JPEGLosslessSV1, "coded as JPEG Lossless.*uncompressed"),
    ],
)
def test_one_slice_with_a_coding_that_cannot_be_decoded(tmp_path, syntax, message):
    dataset = pydicom.dcmread(write_series(tmp_path) / "IM6")
    dataset.PixelData = encaps.encapsulate([bytes(400)])
    dataset["PixelData"].VR, dataset["PixelData"].is_undefined_length = "OB", True
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(tmp_path / "IM6", implicit_vr=False, little_endian=True, force_encoding=True)
    assert_refused(tmp_path, f"IM6.*{message}")
