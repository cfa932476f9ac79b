# What scripts/demo runs. Paths are relative to this file.
input:
  path: ../demo-output/noisy.zarr
  spacing: [1, 1, 1]
output: ../demo-output/smooth.ome.zarr
# With no `diffusion` section, the settings are tuned on the volume.
compute:
  cluster: local
  # The scan would fit in memory. Naming a block makes it run as a terabyte would.
  block: [24, 40, 40]
  workers: 2
