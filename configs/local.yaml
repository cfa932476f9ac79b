# One volume on this machine:
#   bigdiffuse plan configs/local.yaml    # what it would do and need
#   bigdiffuse run configs/local.yaml
# Paths are relative to this file. docs/configuration.md lists every key.
input:
  path: raw.ome.zarr
  spacing: [2.0, 0.5, 0.5]  # z, y, x. Leave it out to take the file's own.
output:
  path: smooth.ome.zarr     # The ending chooses the format.
  dtype: float32            # Leave it out to keep the input's.
diffusion:
  method: cEED              # EED, cEED, CED, cCED or isotropic
  time: 2                   # Longer is smoother.
  threshold: auto           # Lower keeps fainter edges.
compute:                    # Leave it out to use all cores and the free memory.
  workers: 2
  memory: 2GiB              # for each worker
