# Workers on all nodes of the SLURM job that the command runs in. Submit it with:
#   sbatch configs/allocation.sbatch configs/allocation.yaml
# Their number and memory come from the job. It needs: pip install ".[hpc]"
input: /data/scan.ome.zarr
output: /data/smooth.ome.zarr
compute:
  cluster: allocation
  scratch: /scratch/smooth  # Every node must see it.
  # interface: ib0          # the network for Dask's messages
