import re
import runpy

import numpy as np
import pytest

from benchmarks import gallery, phantoms, quality
from bigdiffuse import diffuse
from tests.tuning.support import rms


def test_the_tubes_method_enhances_tubes_and_not_sheets():
    tubes = runpy.run_path(str(gallery.ROOT / "configs/tubes.py"))["tubes"]
    z, y, x = np.indices((40, 40, 40)) - 20
    distances = {"tube": np.hypot(z - 0.3 * x, y), "sheet": np.abs(z - 0.3 * x)}
    left = {}
    for name, distance in distances.items():
        clean = np.exp(-0.5 * (distance / 1.5) ** 2)
        noisy = phantoms.with_noise(clean, "white", 0.15, seed=0)
        result = diffuse(noisy, method=tubes, time=5, noise_scale=1, feature_scale=3)
        left[name] = rms((result - clean)[distance < 2]) / 0.15
    assert left["tube"] < 0.45
    assert left["sheet"] > 0.7


@pytest.mark.slow
def test_the_gallery_draws_the_pictures_that_the_manual_shows(tmp_path):
    gallery.main(["--output", str(tmp_path)])
    pages = "".join(
        (gallery.ROOT / f"docs/{n}.md").read_text("utf-8")
        for n in ("gallery", "choosing", "orientation")
    )
    assert {path.name for path in tmp_path.iterdir()} == set(
        re.findall(r"images/(.+?\.png)", pages)
    )


def test_the_quality_benchmark_names_each_missed_target():
    good = {"no option": 30, "best cEED": 30.2, "Gaussian": 28}
    assert quality.shortfalls([good] * 9) == []
    assert quality.shortfalls([good] * 9 + [good | {"no option": 28}]) == [
        "never more than 2 dB below the best cEED"
    ]
    assert len(quality.shortfalls([good | {"no option": 27}])) == 3
