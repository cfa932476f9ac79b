"""Times ITK's filter on a .npy file. This runs in ITK's own environment, on Python 3.9."""

import json
import sys
import time
from pathlib import Path

import itk
import numpy as np

ENHANCEMENTS = {"CED": 0, "cCED": 1, "EED": 2, "cEED": 3, "isotropic": 4}


def high_water_mark():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def filtered(values, method, time=2, threshold=0.05, spacing=None, **options):
    """The arguments are named as for `bigdiffuse.diffuse`."""
    image = itk.image_view_from_array(values)
    if spacing:
        image.SetSpacing(spacing[::-1])
    diffusion = itk.CoherenceEnhancingDiffusionImageFilter.New(image)
    diffusion.SetEnhancement(ENHANCEMENTS[method])
    diffusion.SetDiffusionTime(time)
    diffusion.SetLambda(threshold)
    for name, value in options.items():
        getattr(diffusion, "Set" + name.title().replace("_", ""))(value)
    diffusion.Update()
    return itk.array_from_image(diffusion.GetOutput())


def main(source, method, target):
    values = np.load(source)
    # ITK loads its libraries on first use.
    filtered(values[:16, :16, :16].copy(), method)
    before = high_water_mark()
    start = time.perf_counter()
    result = filtered(values, method)
    seconds = time.perf_counter() - start
    extra = high_water_mark() - before - values.nbytes
    np.save(target, result)
    print(json.dumps({"seconds": seconds, "bytes_per_voxel": extra / values.size}))


if __name__ == "__main__":
    main(*sys.argv[1:])
