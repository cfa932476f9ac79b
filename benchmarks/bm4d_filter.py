"""BM4D, in an environment of its own: python bm4d_filter.py NOISY.npy NOISE.npy RESULT.npy

It is given the true noise: its power spectrum, smoothed a little. It prints its core seconds.
"""

import sys
import time

import bm4d
import numpy as np
from scipy import ndimage

noisy, noise = np.load(sys.argv[1]), np.load(sys.argv[2])
power = ndimage.gaussian_filter(np.abs(np.fft.fftn(noise)) ** 2, 1.5, mode="wrap")
start = time.process_time()
np.save(sys.argv[3], bm4d.bm4d(noisy, power))
print(time.process_time() - start)
