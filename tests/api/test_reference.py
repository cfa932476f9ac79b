"""ITK's results and the paper's published figures."""

import json

import numpy as np
import pytest
from PIL import Image

import bigdiffuse

CASES, FIGURES = 24, 7


def rms(difference):
    return np.sqrt(np.mean(np.square(difference, dtype=np.float64)))


def run_case(folder, listing, count, index):
    cases = json.loads((folder / listing).read_text())
    assert len(cases) == count
    case = cases[index]
    image = np.load(folder / case["input"])
    return case, image, bigdiffuse.diffuse(image, **case["parameters"])


@pytest.mark.parametrize("index", range(CASES))
def test_agrees_with_itk(shared, index):
    case, image, result = run_case(shared / "reference", "cases.json", CASES, index)
    expected = np.load(shared / "reference" / case["expected"])
    assert result.shape == expected.shape
    assert rms(result - expected) / rms(expected - image) <= case["tolerance"], case["name"]


@pytest.mark.parametrize("index", range(FIGURES))
def test_reproduces_the_published_figure(shared, index):
    case, _, result = run_case(shared / "reference", "published.json", FIGURES, index)
    with Image.open(shared / "reference" / case["expected"]) as picture:
        expected = np.asarray(picture)
    assert result.shape == expected.shape
    assert rms(np.floor(result) - expected) <= case["rms_grey_levels"], case["name"]
