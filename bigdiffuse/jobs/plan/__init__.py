"""What a job reads, writes and needs. Nothing here writes, or loads numba."""
