"""Halves are paired by their names, and a last slash asks for slices."""

import fsspec
import pytest

from tests.config.test_batches import touch


def batch(inputs="'*.mrc'", words="[EVN, ODD]", output="out/{name}"):
    return f"inputs: {inputs}\ninput:\n  other_half: {{replace: {words}}}\noutput: '{output}'\n"


def halves(found, folder):
    return [
        tuple(e.path.local_path.relative_to(folder).as_posix() for e in job.input.volumes.values())
        for job in found.jobs
    ]


@pytest.mark.parametrize("inputs", ["'*.mrc'", "'*EVN*'", "[2_EVN.mrc, 2_ODD.mrc, 10_EVN.mrc]"])
def test_second_halves_whole_scans_and_outputs_get_no_job(read, folder, inputs):
    touch(folder, "2_EVN.mrc", "2_ODD.mrc", "2.mrc", "10_EVN.mrc", "10_ODD.mrc", "2_EVN_s.mrc")
    found = read(batch(inputs, output="{stem}_s.mrc"))
    assert halves(found, folder) == [("2_EVN.mrc", "2_ODD.mrc"), ("10_EVN.mrc", "10_ODD.mrc")]


def test_what_is_left_out_is_named(read, folder, caplog):
    touch(folder, "a_EVN.mrc", "a_ODD.mrc", "whole.mrc")
    read(batch())
    assert "neither half: whole.mrc." in caplog.text


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ("seven_even.mrc", "seven_odd.mrc", "[even, odd]"),
        ("even_a_even.mrc", "odd_a_odd.mrc", "[even, odd]"),
        ("even/a.mrc", "odd/a.mrc", "[even, odd]"),
        ("even/d/a_even.mrc", "odd/d/a_odd.mrc", "[even, odd]"),
        ("steven/a_even.mrc", "steven/a_odd.mrc", "[even, odd]"),
        ("a.mrc", "a_odd.mrc", "[.mrc, _odd.mrc]"),
        ("half1.mrc", "half2.mrc", "[1,2]"),
    ],
)
def test_where_the_word_may_stand(read, folder, first, second, words):
    touch(folder, first, second)
    assert halves(read(batch("'**/*.mrc'", words)), folder) == [(first, second)]


@pytest.mark.parametrize("lone", ["EVN", "ODD"])
def test_a_missing_folder_of_halves_is_named(refusal, folder, lone):
    touch(folder, "d1/EVN/a.mrc", "d1/ODD/a.mrc", "d1/whole/a.mrc", f"d2/{lone}/b.mrc")
    message = refusal(batch("'*/*/*.mrc'"))
    assert f"The folder beside {lone} with the other half of {folder}/d2/{lone}/b.mrc" in message
    assert "whole" not in message


def test_every_missing_partner_is_named(refusal, folder):
    touch(folder, "a_EVN.mrc", "a_ODD.mrc", "b_EVN.mrc", "c_EVN.mrc", "d_ODD.mrc")
    header, *lines = refusal(batch()).splitlines()
    assert "line 3" in header
    missing = [str(folder / name) for name in ("b_ODD.mrc", "c_ODD.mrc", "d_EVN.mrc")]
    assert [line.partition(", the ")[0] for line in lines] == missing


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (batch(words="[_1, _2]"), "more than once"),
        (batch(words="[evn, odd]"), "No input has evn"),
        (batch("[a_1_1.mrc]"), "has no EVN in its name"),
        (batch(words="EVN"), "two different words"),
        (batch(words="[EVN, EVN]"), "two different words"),
        (batch(words="[EVN, ODD], path: b.mrc"), "both `path` and `replace`"),
    ],
)
def test_mistakes_in_pairing(refusal, folder, text, words):
    touch(folder, "a_1_1.mrc", "a_1_2.mrc", "a_2_1.mrc", "a_2_2.mrc")
    assert words in refusal(text)


def test_a_single_run_of_slices_and_an_override(read, folder):
    touch(folder, "EVN_1.tif", "ODD_1.tif")
    text = "input: {path: EVN_*.tif, other_half: b.mrc}\noutput: o.zarr"
    found = read(text, "input.other_half.replace=[EVN, ODD]")
    assert (halves(found, folder), found.is_batch) == ([("EVN_*.tif", "ODD_*.tif")], False)


def test_a_job_can_name_its_own_half_and_all_are_tuned_on_the_first_pair(read, folder):
    touch(folder, "a_EVN.mrc", "a_ODD.mrc", "b_EVN.mrc", "c.mrc")
    own = "jobs: [{input: {path: b_EVN.mrc, other_half: c.mrc}}]\ndiffusion: {tune_once: true}"
    found = read(batch() + own)
    assert halves(found, folder) == [("a_EVN.mrc", "a_ODD.mrc"), ("b_EVN.mrc", "c.mrc")]
    assert found.jobs[1].tuned_on == found.jobs[0].input


def test_halves_at_a_url(read, tmp_path):
    root = f"memory://{tmp_path.name}"
    for name in "EVN/a.mrc", "ODD/a.mrc":
        fsspec.filesystem("memory").pipe(f"{root}/{name}", b"0")
    (job,) = read(batch(f"{root}/*/a.mrc")).jobs
    assert job.input.other_half.path.url == f"{root}/ODD/a.mrc"


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ("'out/{stem}/'", "slices"),
        ("'out/{stem}_0.5um/'", "slices"),
        ("'out/{stem}'", None),
        ("'out/{name}/'", None),
        ("'{stem}.zarr/'", None),
        ("'all.zarr/{stem}/'", None),
        ("{path: 'out/{stem}/', format: zarr}", "zarr"),
    ],
)
def test_a_last_slash_gives_slices_unless_the_format_is_known(read, folder, output, expected):
    touch(folder, "a.mrc")
    assert read(f"inputs: '*.mrc'\noutput: {output}").jobs[0].output.format == expected
