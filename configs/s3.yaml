# From and to an object store. It needs: pip install ".[s3]"
# Credentials come from the usual places, such as ~/.aws/credentials or AWS_ACCESS_KEY_ID.
input:
  path: s3://public-scans/raw.ome.zarr
  storage_options:
    anon: true
output:
  path: s3://results/smooth.ome.zarr
  storage_options:
    endpoint_url: https://s3.example.org
    profile: imaging
compute:
  scratch: work  # A local disk is quicker, if every worker sees it.
