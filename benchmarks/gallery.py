"""Draw the manual's pictures from phantoms: `python -m benchmarks.gallery`."""

from __future__ import annotations

import argparse
import runpy
import tempfile
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path

import numpy as np
import PIL.Image
from scipy import ndimage

from benchmarks import phantoms
from benchmarks.orientation import SCALES, oblique_fibres
from bigdiffuse import diffuse, run
from bigdiffuse.api.arrays import ArrayImage
from bigdiffuse.pictures.panels import Greys, Picture, beside, framed, slices, stacked, text
from bigdiffuse.pictures.previews import preview
from bigdiffuse.scheme.request import checked_request
from bigdiffuse.tuning import Chooser

ROOT = Path(__file__).resolve().parents[1]
_GREYS = Greys(-0.15, 1.15)


def _noisy(clean: np.ndarray, deviation: float) -> np.ndarray:
    return phantoms.with_noise(clean, "white", deviation, seed=0)


def _strip(images: dict[str, np.ndarray], greys: Greys = _GREYS, side: int = 192) -> Picture:
    """Titled images[y, x] or [y, x, channel], side by side."""
    panels = []
    for title, image in images.items():
        values = np.moveaxis(np.atleast_3d(image), -1, 0)[:, None]
        panels.append(stacked([text(title), slices(values, (1, 1), greys, side)]))
    return framed(beside(panels, gap=6), 6)


def _by_method(image: np.ndarray, *methods: str, **options: object) -> dict[str, np.ndarray]:
    return {method: diffuse(image, method=method, **options) for method in methods}


def cartoon() -> Picture:
    noisy = _noisy(phantoms.cartoon(), 0.25)
    blurred = ndimage.gaussian_filter(noisy, 4)
    results = _by_method(noisy, "isotropic", "cEED", time=8)
    return _strip({"Input": noisy, "Gaussian, same time": blurred, **results})


def ridges() -> Picture:
    noisy = _noisy(phantoms.ridges(), 0.35)
    results = _by_method(noisy, "isotropic", "cEED", "cCED", time=8, feature_scale=4)
    return _strip({"Input": noisy, **results})


def corners() -> Picture:
    clean = phantoms.triangle()
    return _strip({"Input": clean, **_by_method(clean, "EED", "cEED", time=20, threshold=0.02)})


def fronts() -> Picture:
    noisy = _noisy(phantoms.meeting_fronts(), 0.15)
    return _strip({"Input": noisy, **_by_method(noisy, "CED", "cCED", time=20, threshold=0.03)})


def cosine() -> Picture:
    noisy = _noisy(phantoms.cosine(), 0.5)
    volumes = {"Input": noisy, **_by_method(noisy, "cCED", time=10, feature_scale=3)}
    return _strip({title: volume[20] for title, volume in volumes.items()})


def colour() -> Picture:
    noisy = _noisy(phantoms.colour_discs(96), 0.25)
    return _strip({"Input": noisy, **_by_method(noisy, "cEED", time="auto", channel_axis=-1)})


def vectors() -> Picture:
    clean = phantoms.vortex()
    noisy = _noisy(clean, 0.8)
    fields = {
        "Clean": clean,
        "Input": noisy,
        **_by_method(noisy, "cEED", time="auto", channel_axis=-1),
    }
    return _strip(fields, Greys(-1.2, 1.2))


def tubes() -> Picture:
    method = runpy.run_path(str(ROOT / "configs/tubes.py"))["tubes"]
    noisy = _noisy(phantoms.fibres(count=10), 0.15)
    result = diffuse(noisy, method=method, time=10, noise_scale=1, feature_scale=3)
    along = np.argmax((phantoms.fibres(count=10) > 0.5).sum(axis=(1, 2)))
    return _strip({"Input": noisy[along], "tubes": result[along]})


def settings() -> Picture:
    noisy = _noisy(phantoms.balls((96, 96), count=12), 0.15)
    threshold = diffuse(noisy, time=4, return_report=True)[1].threshold
    results = {
        title: diffuse(noisy, time=4, threshold=factor * threshold, rescale_trace=False)
        for title, factor in (("auto / 10", 0.1), ("auto", 1), ("auto x 10", 10))
    }
    return _strip({"Input": noisy, **results})


def contact_sheet() -> Picture:
    noisy = _noisy(phantoms.balls((40, 40, 40), count=40), 0.15)
    image, request = (
        ArrayImage(noisy, None, None),
        checked_request(3, {"time_step": "fixed"}, tunes=True),
    )
    return preview(image, Chooser([image], request, threads=2)).picture.reduce(2)


def directions() -> Picture:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        np.save("fibres.npy", oblique_fibres((64, 128, 128), noise=1)[0])
        given = {"path": "fibres.npy", "spacing": [2, 1, 1]}
        run({"input": given, "output": "maps.zarr", "orientation": SCALES})
        return PIL.Image.open("maps.zarr.directions.png").convert("RGB")


PICTURES: list[Callable[[], Picture]] = [
    *(cartoon, ridges, corners, fronts, cosine, colour, vectors, tubes),
    *(settings, contact_sheet, directions),
]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=ROOT / "docs/images", help="a folder")
    folder = parser.parse_args(arguments).output
    folder.mkdir(parents=True, exist_ok=True)
    for draw in PICTURES:
        path = folder / f"{draw.__name__.replace('_', '-')}.png"
        draw().quantize(256 if draw in (colour, vectors, directions) else 64).save(
            path, optimize=True
        )
        print(path)


if __name__ == "__main__":
    main()
