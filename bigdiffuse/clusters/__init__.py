"""A Dask client for this machine, a batch system, an allocation or a running scheduler."""

from bigdiffuse.clusters.settings import ClusterSettings, Resources, TlsFiles

__all__ = ["ClusterSettings", "Resources", "TlsFiles"]
