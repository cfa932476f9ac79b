"""A real SLURM and a real Grid Engine on private hosts."""

import os
import re
from pathlib import Path

import pytest

from tests.clusters.helpers import wait_until
from tests.clusters.hosts import ADDRESSES, NODES, Hosts, require_programs, unavailable

# Debian's packages, which .ci/run unpacks.
GRID_ENGINE = Path("/var/cache/bigdiffuse-tests/gridengine/usr")
# The nodes claim more than this machine may have.
SLURM_CONFIGURATION = """\
ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=/run/munge.socket
StateSaveLocation=/run/slurm
SlurmdSpoolDir=/run/slurm
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1024
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=2
ReturnToService=2
KillWait=5
NodeName=n[1-3] CPUs=2 RealMemory=8192
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=closed Nodes=ALL MaxTime=INFINITE State=DOWN
"""
WITH_ACCOUNTS = """\
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=head
AccountingStoragePass=/run/munge.socket
"""
ACCOUNTS_CONFIGURATION = """\
AuthType=auth/munge
AuthInfo=socket=/run/munge.socket
DbdHost=head
SlurmUser=root
PidFile=/run/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
StorageUser=root
"""


class BatchSystem(Hosts):
    def wait_for_start(self, condition):
        try:
            wait_until(condition, "the batch system")
        except AssertionError:
            pytest.fail(f"{type(self).__name__} did not start.\n{self.logs()}")

    def emptied(self):
        """Serve one test, which must leave no job."""
        yield self
        try:
            wait_until(lambda: not self.queue(), "the test's jobs to leave the queue")
        finally:
            if jobs := self.queue():
                self.cancel(jobs)
                wait_until(lambda: not self.queue(), "an empty queue")


class Slurm(BatchSystem):
    """The partition `main` runs jobs. `closed` takes them, and never starts them."""

    def __init__(self, folder, stack):
        require_programs("slurmctld", "slurmd", "sbatch", "munged")
        super().__init__(folder, stack)
        self.environment["SLURM_CONF"] = str(folder / "slurm.conf")
        (folder / "slurm.conf").write_text(SLURM_CONFIGURATION)
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        files = ["--socket=/run/munge.socket", f"--key-file={folder}/munge.key"]
        files += [f"--{kind}-file=/run/munge.{kind}" for kind in ("pid", "seed")]
        for host in ADDRESSES:
            self.start_daemon(host, ["munged", "--foreground", "--force", *files])
            self.shell(host, "mkdir /run/slurm; until [ -S /run/munge.socket ]; do sleep .1; done")
        self._start_controllers()
        for node in NODES:
            self.start_daemon(node, ["slurmd", "-D"])
        self.wait_for_start(self.is_idle)

    def _start_controllers(self):
        self.start_daemon("head", ["slurmctld", "-D"])

    def is_idle(self):
        states = self.run(["sinfo", "-h", "-N", "-p", "main", "-o", "%t"]).stdout.split()
        return states == ["idle"] * len(NODES)

    def queue(self, *filters):
        """List the ids of the jobs in the queue."""
        return self.run(["squeue", "-h", "-o", "%i", *filters], check=True).stdout.split()

    def cancel(self, jobs):
        self.run(["scancel", "--signal=KILL", "--full", *jobs])
        self.run(["scancel", *jobs])
        self._revive()

    def emptied(self):
        for hosts in super().emptied():
            yield hosts
            self._revive()

    def _revive(self):
        """SLURM waits for minutes before it tries again a node that a test has silenced."""
        for line in self.run(["sinfo", "-h", "-N", "-o", "%N %t"]).stdout.splitlines():
            node, state = line.split()
            if state.endswith("*") or state.startswith("comp"):
                self.run(["scontrol", "update", f"nodename={node}", "state=down", "reason=test"])
                self.run(["scontrol", "update", f"nodename={node}", "state=resume"])


class TwoSlurms(Slurm):
    """With `elsewhere` in its environment, a command is on a second cluster, which runs no jobs."""

    def _start_controllers(self):
        require_programs("slurmdbd", "mariadbd")
        database = ["--no-defaults", "--user=root", "--datadir=/run/database"]
        self.shell("head", "mkdir /run/database /run/other")
        reach = ["--socket=/run/database.socket", "--bind-address=127.0.0.1", "--skip-grant-tables"]
        self.start_daemon("head", ["mariadbd", *database, *reach])
        self.shell("head", "until [ -S /run/database.socket ]; do sleep .1; done")
        (self.folder / "slurmdbd.conf").write_text(ACCOUNTS_CONFIGURATION)
        (self.folder / "slurmdbd.conf").chmod(0o600)
        first = SLURM_CONFIGURATION + WITH_ACCOUNTS
        (self.folder / "slurm.conf").write_text(first)
        other = first.replace("=test", "=other").replace("/run/slurm", "/run/other")
        other = other.replace("State=UP", "State=DOWN") + "SlurmctldPort=7817\nSlurmdPort=7818\n"
        (self.folder / "other.conf").write_text(other)
        self.elsewhere = {"SLURM_CONF": str(self.folder / "other.conf")}
        self.start_daemon("head", ["slurmdbd", "-D"])
        self.wait_for_start(lambda: self.run(["sacctmgr", "list", "cluster"]).returncode == 0)
        super()._start_controllers()
        self.start_daemon("head", ["slurmctld", "-D"], env=self.elsewhere)
        both = ["squeue", "--clusters=test,other"]
        self.wait_for_start(lambda: self.run(both).stdout.count("CLUSTER") == 2)


class GridEngine(BatchSystem):
    """The queue `all.q` has two slots on each node, and the parallel environment `smp`."""

    def __init__(self, folder, stack):
        if not GRID_ENGINE.is_dir():
            unavailable("No Grid Engine: .ci/run unpacks it")
        super().__init__(folder, stack)
        root, programs = folder / "sge", GRID_ENGINE / "lib/gridengine"
        self.environment |= {
            "PATH": f"{root}/bin/lx-amd64:{self.environment['PATH']}",
            "LD_LIBRARY_PATH": str(programs),
            **{"SGE_ROOT": str(root), "SGE_CELL": "default", "SGE_ND": "1"},
            **{"SGE_QMASTER_PORT": "6444", "SGE_EXECD_PORT": "6445"},
        }
        self._install(root, programs, GRID_ENGINE / "share/gridengine")
        self.start_daemon("head", ["sge_qmaster"])
        self.wait_for_start(lambda: self.run(["qconf", "-sh"]).returncode == 0)
        for host in ADDRESSES:
            self.run(["qconf", "-ah", host])
            self.run(["qconf", "-as", host], check=True)
        self.run(["qconf", "-Ap", root / "util/resources/pe/smp"], check=True)
        self._configure("-ssconf", "-Msconf", schedule_interval="0:0:1")
        queue = {"qname": "all.q", "hostlist": " ".join(NODES), "slots": 2, "pe_list": "smp"}
        self._configure("-sq", "-Aq", **queue, load_thresholds="NONE")
        for node in NODES:
            self.start_daemon(node, ["sge_execd"])
        ready = re.compile(r"(?m)lx-\w+ *$")
        self.wait_for_start(lambda: len(ready.findall(self.run(["qstat", "-f"]).stdout)) == 3)

    def queue(self):
        return re.findall(r"(?m)^\s*(\d+) ", self.run(["qstat"], check=True).stdout)

    def cancel(self, jobs):
        self.run(["qdel", "-f", *jobs])

    def _install(self, root, programs, share):
        for name in ("default/common", "spool/db", "spool/qmaster", "spool/execd"):
            (root / name).mkdir(parents=True)
        for name in ("bin", "lib", "utilbin"):
            (root / name).mkdir()
            (root / name / "lx-amd64").symlink_to(programs)
        (root / "util").symlink_to(share / "util")
        (root / "default/common/act_qmaster").write_text("head\n")
        spool = root / "spool"
        bootstrap = _with_values(
            (share / "default-bootstrap").read_text(),
            admin_user="none",
            spooling_params=spool / "db",
            binary_path=root / "bin",
            qmaster_spool_dir=spool / "qmaster",
        )
        (root / "default/common/bootstrap").write_text(bootstrap)
        configuration = _with_values(
            (share / "default-configuration").read_text(),
            execd_spool_dir=spool / "execd",
            min_uid=0,
            min_gid=0,
            mailer="/bin/true",
            load_report_time="00:00:05",
        )
        (root / "global").write_text(configuration)
        for host in ADDRESSES:
            # The path of its plug-ins is compiled in.
            self.shell(
                host, f"mount -t overlay none -o lowerdir={programs.parent}:/usr/lib /usr/lib"
            )
        self.run(["spoolinit", "berkeleydb", "libspoolb", spool / "db", "init"], check=True)
        for kind, source in (
            ("configuration", root / "global"),
            ("complexes", root / "util/resources/centry"),
            ("usersets", root / "util/resources/usersets"),
            ("managers", "root"),
        ):
            self.run(["spooldefaults.bin", kind, source], check=True)

    def _configure(self, show, store, **values):
        file = self.folder / "settings"
        file.write_text(_with_values(self.run(["qconf", show], check=True).stdout, **values))
        self.run(["qconf", store, file], check=True)


def _with_values(text, **values):
    for key, value in values.items():
        text = re.sub(rf"(?m)^{key}\s.*", f"{key} {value}", text)
    return text
