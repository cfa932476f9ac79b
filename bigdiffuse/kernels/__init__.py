"""Numba loops on rows of 16 voxels."""
