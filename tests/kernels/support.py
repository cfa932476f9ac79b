import numpy as np


def rotated(spectrum, count=2048, seed=0):
    """float32 matrices with these eigenvalues: random, then on and near lattice directions."""
    rng, d = np.random.default_rng(seed), len(spectrum)
    frames = rng.normal(size=(count, d, d))
    lattice = rng.integers(-2, 3, frames[::2].shape)
    nudges = 10.0 ** rng.integers(-12, -1, (len(lattice), 1, 1))
    frames[::2] = lattice + nudges * frames[::2]
    frames[0] = np.eye(d)
    frames = np.linalg.qr(frames)[0]
    return ((frames * spectrum) @ frames.swapaxes(1, 2)).astype(np.float32)
