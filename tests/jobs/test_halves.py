"""What is given as two halves of a scan must be that."""

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse import InputError
from bigdiffuse.cli.main import main
from tests.jobs.support import as_file, job, names, noisy, save

SHAPE = (32, 32, 64)
EVEN, ODD = noisy(SHAPE) + np.random.default_rng(1).normal(0, 0.7, (2, *SHAPE)).astype("f4")
WHOLE = (EVEN + ODD) / 2


def with_halves(first, second, **diffusion):
    save(first)
    save(second, "odd.zarr")
    return job(input={"other_half": "odd.zarr"}, **diffusion)


@pytest.mark.parametrize("threshold", ["auto", 0.05])
@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (WHOLE, ODD, "the image seems to be the whole"),
        (EVEN, WHOLE, "other_half seems to be the whole"),
        (EVEN + ODD, ODD, "the image seems to be the whole"),
        (0 * EVEN, ODD, "blank: the image"),
        (EVEN, 0 * ODD + 7, "blank: other_half"),
        (EVEN, ODD * np.nan, "blank: other_half"),
        (EVEN, ODD * (np.arange(64) < 32), "blank: other_half"),
    ],
)
def test_false_halves_are_refused_with_the_cause(first, second, words, threshold):
    with pytest.raises(InputError, match=words):
        bigdiffuse.run(with_halves(first, second.astype("f4"), threshold=threshold))
    assert names() == ["in.zarr", "odd.zarr"]


@pytest.mark.parametrize("gain", [1, 1.1, 2])
def test_true_halves_pass(gain):
    assert main(["plan", as_file(with_halves(EVEN, gain * ODD))]) == 0


def test_tune_refuses_a_whole_with_its_half():
    with pytest.raises(InputError, match="share their noise"):
        bigdiffuse.tune(WHOLE, other_half=ODD)


def test_a_blank_reconstruction_is_refused(shared, capsys):
    even, odd = (str(shared / f"cases/blank-half/{name}.mrc") for name in ("even", "odd"))
    assert main(["run", even, "out.mrc", "--other-half", odd]) == 2
    assert "One half is blank" in capsys.readouterr().err
