"""Blocks, windows and what they cost. Nothing here loads numba."""
