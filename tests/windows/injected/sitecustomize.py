"""Gives Wine's clocks the coarse steps of Windows', for which Dask waits before Python 3.13."""

import time


def coarse(clock):
    return lambda: clock() * 64 // 1 / 64


time.time, time.monotonic = coarse(time.time), coarse(time.monotonic)
