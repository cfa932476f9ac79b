"""Times `tune` on one .npy file and `diffuse` on another, with whichever version is on the path."""

import json
import logging
import sys
import time

import numpy as np

import bigdiffuse


def main(small: str, large: str, spacing: str, repeats: str) -> None:
    """The small file is replaced by its result."""
    logging.disable(logging.WARNING)
    values, lengths = np.load(small), json.loads(spacing)
    # Loads the kernels, those for masks too.
    corner = values[:16, :16, :16] + np.random.default_rng(0).random((16,) * 3, np.float32)
    bigdiffuse.tune(corner, mask=corner > corner.min(), time=0.5, noise_scale=1, feature_scale=1)
    start = time.perf_counter()
    settings = bigdiffuse.tune(values, spacing=lengths)
    found = {"tuning": time.perf_counter() - start}
    np.save(small, bigdiffuse.diffuse(values, **settings))
    values, times = np.load(large), []
    for _ in range(int(repeats)):
        start = time.perf_counter()
        report = bigdiffuse.diffuse(values, return_report=True, **settings)[1]
        times.append(time.perf_counter() - start)
    found |= {"filtering": np.median(times), "rounds": len(report.rounds), "steps": report.steps}
    print(json.dumps(found | {"time": report.time}))


if __name__ == "__main__":
    main(*sys.argv[1:])
