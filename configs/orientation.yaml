# The direction of fibres, at every fourth voxel. Start with: bigdiffuse orient orientation.yaml
input:
  path: composite.ome.zarr
  mask: fibres.zarr # the statistics then leave out the matrix and the air
output: maps.ome.zarr
orientation:
  maps: [direction, linearity, colour]
  noise_scale: 1.5 # about half a fibre's radius, in voxels
  feature_scale: 4
  stride: 4
