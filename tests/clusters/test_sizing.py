import os
from types import SimpleNamespace

import psutil
import pytest

from bigdiffuse.clusters import ClusterSettings, size_cluster, usable_cores, usable_memory
from bigdiffuse.errors import InputError
from bigdiffuse.system import machine

GIB = 2**30


@pytest.fixture(autouse=True)
def limit(tmp_path, monkeypatch):
    """A machine of 16 cores and 64 GiB, and a function that limits it."""
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)
    memory = SimpleNamespace(total=64 * GIB, available=60 * GIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "own")

    def limit(files=(), **variables):
        for name, text in dict(files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return limit


def test_cgroup_2_limits_come_from_any_ancestor(limit):
    limit({"own": "0::/a/b", "a/b/memory.max": "max", "a/b/cpu.max": "max 100000"})
    assert (usable_cores(), usable_memory()) == (16, 64 * GIB)
    limit({"a/memory.max": 3 * GIB, "cpu.max": "250000 100000"})
    assert (usable_cores(), usable_memory()) == (3, 3 * GIB)


def test_cgroup_1_limits(limit):
    limit({"own": "3:cpu,cpuacct:/a\n4:memory:/b", "memory/b/memory.limit_in_bytes": GIB})
    limit({"cpu/a/cpu.cfs_quota_us": -1, "cpu/a/cpu.cfs_period_us": 100000})
    assert (usable_cores(), usable_memory()) == (16, GIB)
    limit({"cpu/a/cpu.cfs_quota_us": 200000})
    assert usable_cores() == 2


def test_slurm_limits_apply_on_its_nodes_only(limit):
    limit(MEM_PER_CPU=1024)
    assert usable_memory() == 64 * GIB
    limit(CPUS_ON_NODE=4)
    assert (usable_cores(), usable_memory()) == (4, 4 * GIB)


@pytest.mark.parametrize(("gib", "workers"), [(64, 16), (4, 5), (2, 2), (1, 1)])
def test_local_workers_leave_room_for_the_driver(limit, gib, workers):
    limit({"own": "0::/", "memory.max": gib * GIB})
    resources = size_cluster(ClusterSettings())
    assert (resources.workers, resources.slots, resources.local) == (workers, 1, True)
    assert gib * GIB / 2 < workers * resources.memory <= gib * GIB - 400 * 2**20


def test_explicit_sizes_are_kept_or_refused_with_the_numbers():
    assert size_cluster(ClusterSettings(memory=20 * GIB)).workers == 2
    assert size_cluster(ClusterSettings(workers=3, memory=GIB)).memory == GIB
    with pytest.raises(InputError, match=r"need 80\.00 GiB.* 64\.00 GiB"):
        size_cluster(ClusterSettings(workers=10, memory=8 * GIB))


def test_an_allocation_is_sized_from_its_nodes(limit):
    with pytest.raises(InputError, match="not inside a SLURM job"):
        size_cluster(ClusterSettings("allocation"))
    limit(JOB_CPUS_PER_NODE="8(x2),4", MEM_PER_CPU=2048)
    resources = size_cluster(ClusterSettings("allocation"))
    assert (resources.workers, resources.memory) == (20, 1.75 * GIB)
    with pytest.raises(InputError, match="a node of this allocation"):
        size_cluster(ClusterSettings("allocation", cores=8, memory=2 * GIB))
