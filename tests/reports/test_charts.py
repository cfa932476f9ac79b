"""The charts of a report."""

import re

import pytest

from bigdiffuse.pictures.overviews import overview_charts


@pytest.mark.parametrize("level", [0.00015, 1.5, 150_000])
def test_a_colour_bar_keeps_its_label_beside_long_numbers(level):
    found = {"noise": [[level, level]], "flags": [[0, 0]]}
    svg = overview_charts({"region": [8, 8, 8], "map": found}, (8, 8, 16), [])["map"].decode()
    width = re.search(r'viewBox="0 0 (\S+)', svg)[1]
    baseline = re.search(r"<!-- Noise level before -->\s*<g [^>]*translate\((\S+)", svg)[1]
    assert float(baseline) < float(width)
