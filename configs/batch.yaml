# Many volumes on one cluster. One that fails does not stop the others.
# In an array job, pick one with: bigdiffuse run configs/batch.yaml --index $SLURM_ARRAY_TASK_ID
inputs: "scans/*.mrc"
output: "smooth/{stem}.ome.zarr"  # also {name}, {parent} and {index}
diffusion:
  method: cEED
  time: 2
jobs:                             # exceptions to the settings above
  - input: scans/noisy.mrc
    diffusion:
      time: 5
