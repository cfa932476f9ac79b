# What scripts/demo runs. Paths are relative to this file.
input:
  path: ../demo-output/noisy.zarr
  spacing: [1, 1, 1]
output: ../demo-output/smooth.ome.zarr
diffusion:
  method: cEED      # smooth everywhere but across edges
  time: 4           # flat regions blur like under a Gaussian of width sqrt(2 time) voxels
  threshold: auto   # estimated from the noise
compute:
  cluster: local
  # The phantom would fit in memory. Naming a block makes it run as a terabyte would.
  block: [64, 192, 192]
