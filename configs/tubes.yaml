# A method of your own: the function `tubes` in tubes.py, which lies beside this file.
#   bigdiffuse run configs/tubes.yaml --set input=vessels.tif --set output=tubes.ome.zarr
input: raw.ome.zarr
output: tubes.ome.zarr
diffusion:
  method: tubes.py:tubes
  time: 10           # Smooths over about sqrt(2 time) voxels along each tube.
  noise_scale: 1     # Raise it for more noise.
  feature_scale: 3   # About the diameter of the tubes, in voxels.
