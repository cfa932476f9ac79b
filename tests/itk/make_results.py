"""Filters the cases with the real ITK: `python -m tests.itk.make_results`.

The inputs are kept beside the results, so that the test does not depend on NumPy's random streams.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.itk_setup import itk_python
from benchmarks.phantoms import with_noise
from tests.itk.cases import CASES, RESULTS

IN_ITK = """
import json, sys
import numpy as np
from benchmarks.itk_filter import filtered
np.save(sys.argv[1], filtered(np.load(sys.argv[1]), **json.loads(sys.argv[2])))
"""


def noisy_bytes(clean, seed):
    noisy = with_noise(clean, "white", 0.1, seed)
    return np.rint(np.clip(64 + 128 * noisy, 0, 255)).astype(np.uint8)


def main():
    arrays = {}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "image.npy")
        for seed, (name, case) in enumerate(CASES.items()):
            image = noisy_bytes(case.phantom(case.size), seed)
            np.save(file, image.astype(np.float32))
            words = [itk_python(), "-c", IN_ITK, file, json.dumps(case.parameters)]
            subprocess.run(words, check=True)
            arrays |= {f"{name}.input": image, f"{name}.itk": np.load(file)}
    np.savez_compressed(RESULTS, **arrays)


if __name__ == "__main__":
    main()
