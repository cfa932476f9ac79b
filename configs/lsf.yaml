# Workers in LSF jobs. Run this on a node that can submit jobs; see docs/clusters.md.
# It needs: pip install ".[hpc]". `bigdiffuse plan` shows the job script.
input: /data/scan.ome.zarr
output: /data/smooth.ome.zarr
compute:
  cluster: lsf
  queue: normal
  account: imaging
  jobs: 8                   # kept in the queue until the run ends
  cores: 16                 # workers in each job
  memory: 2GiB              # for each worker
  walltime: 04:00:00        # of each job. Workers retire before it and are replaced.
  scratch: /scratch/smooth  # Every node must see it.
  # interface: ib0          # the network for Dask's messages
  prologue:                 # shell lines that run before the workers start
    - umask 027             # instead of the driver's
  directives:               # added as #BSUB lines
    - -R "rusage[mem=33GB/host]"
