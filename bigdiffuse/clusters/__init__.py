"""A Dask client for this machine, a batch system, an allocation or a running scheduler."""

from bigdiffuse.clusters.cluster import Cluster
from bigdiffuse.clusters.folders import remove_logs
from bigdiffuse.clusters.processes import NodeProcess
from bigdiffuse.clusters.scripts import job_script
from bigdiffuse.clusters.settings import ClusterSettings, Resources, TlsFiles
from bigdiffuse.clusters.sizing import size_cluster
from bigdiffuse.clusters.starting import launch_early, start_cluster
from bigdiffuse.clusters.state import Health
from bigdiffuse.system.machine import usable_cores, usable_memory

__all__ = [
    "Cluster",
    "ClusterSettings",
    "Health",
    "NodeProcess",
    "Resources",
    "TlsFiles",
    "job_script",
    "launch_early",
    "remove_logs",
    "size_cluster",
    "start_cluster",
    "usable_cores",
    "usable_memory",
]
