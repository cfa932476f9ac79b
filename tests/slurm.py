"""A real SLURM in a private network namespace, as the fixture `slurm`.

    from tests.slurm import slurm  # noqa: F401

Commands that talk to it go through `slurm.run` or `slurm.popen`. Its only interface is `lo`.
"""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "unshare", "nsenter", "ip")
SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
# Both nodes are this machine, and claim more than it may have.
NODES = ("node1", "node2")
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1024
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
KillWait=5
NodeName=node1 NodeHostname={host} NodeAddr=127.0.0.1 Port=17001 CPUs=8 RealMemory=16384
NodeName=node2 NodeHostname={host} NodeAddr=127.0.0.1 Port=17002 CPUs=8 RealMemory=16384
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=closed Nodes=ALL MaxTime=INFINITE State=DOWN
"""


def wait_until(condition, what, timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}"
        time.sleep(0.1)
    return result


class Slurm:
    """The partition `main` runs jobs. `closed` takes them, and never starts them."""

    def __init__(self, folder, namespace_holder):
        self.folder = folder
        self._enter = ["nsenter", f"--net=/proc/{namespace_holder}/ns/net"]

    def _environment(self, env):
        own = {key: value for key, value in os.environ.items() if not key.startswith("SLURM")}
        return own | {"PATH": SEARCH_PATH, "SLURM_CONF": f"{self.folder}/slurm.conf"} | (env or {})

    def popen(self, command, *, env=None, **options):
        """Start a command. Its process id is the command's own, and `env` adds variables."""
        words = [*self._enter, *map(str, command)]
        return subprocess.Popen(words, env=self._environment(env), **{"text": True, **options})

    def run(self, command, *, env=None, **options):
        """Run a command to its end, and capture its output as text."""
        options = {"capture_output": True, "text": True, "timeout": 300, **options}
        words = [*self._enter, *map(str, command)]
        return subprocess.run(words, env=self._environment(env), **options)

    def queue(self, *filters):
        """List the ids of the jobs in the queue."""
        return self.run(["squeue", "-h", "-o", "%i", *filters], check=True).stdout.split()

    def clear(self):
        if jobs := self.queue():
            self.run(["scancel", "--signal=KILL", "--full", *jobs])
            self.run(["scancel", *jobs])
            wait_until(lambda: not self.queue(), "an empty queue")


def _unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def _stop(process):
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _start_daemons(cluster, stack):
    folder = cluster.folder

    def start(name, command):
        log = stack.enter_context((folder / f"{name}.log").open("w"))
        stack.callback(_stop, cluster.popen(command, stdout=log, stderr=log, cwd=folder))

    host = socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    for name in ("state", *(f"spool-{node}" for node in NODES)):
        (folder / name).mkdir()
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    start(
        "munged", ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
    )
    wait_until((folder / "munge.socket").exists, "munged")
    start("slurmctld", ["slurmctld", "-D"])
    for node in NODES:
        start(node, ["slurmd", "-D", "-N", node])
    states = ["sinfo", "-h", "-N", "-p", "main", "-o", "%t"]
    try:
        wait_until(lambda: cluster.run(states).stdout.split() == ["idle"] * len(NODES), "nodes", 30)
    except AssertionError:
        logs = (f"{log.name}:\n{log.read_text()[-1500:]}" for log in folder.glob("*.log"))
        pytest.fail("SLURM did not start.\n" + "\n".join(logs))


@pytest.fixture(scope="module")
def slurm():
    if os.geteuid() != 0:
        _unavailable("Starting SLURM needs root")
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=SEARCH_PATH)]:
        _unavailable(f"No {missing[0]}: install slurmctld slurmd slurm-client munge iproute2")
    with ExitStack() as stack:
        # A short path: socket names are limited to about 100 characters.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp")))
        # Name look-up fails while 127.0.0.1 is the only address.
        set_up = "ip link set lo up && ip addr add 127.0.0.2/8 dev lo && echo ready && exec cat"
        holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", set_up],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"PATH": SEARCH_PATH},
        )
        stack.enter_context(holder)
        if holder.stdout.readline() != b"ready\n":
            _unavailable("This machine allows no private network namespace")
        cluster = Slurm(folder, holder.pid)
        _start_daemons(cluster, stack)
        stack.callback(cluster.clear)
        yield cluster
