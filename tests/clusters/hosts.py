"""A head and three nodes, each with its own name, network and mounts, and with no route out.

They see the same files, but for /run. A node also has its own process ids.
"""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

NODES = ("n1", "n2", "n3")
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(("head", *NODES), 1)}
SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
# The shell reaps orphans, and ends with the test process, which holds its standard input.
SET_UP = """set -e
hostname "$1"; ip link set lo up; mount -t tmpfs none /run
mount --bind "$2/hosts" /etc/hosts; mount --bind "$2/nsswitch.conf" /etc/nsswitch.conf
echo ready; cat; :"""


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def require_programs(*programs):
    if missing := [name for name in programs if not shutil.which(name, path=SEARCH_PATH)]:
        unavailable(f"No {missing[0]}: .ci/run installs what the slow tests need")


class Hosts:
    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack
        self.environment = {"PATH": SEARCH_PATH}
        self._pids = {}
        lines = [f"{address} {name}\n" for name, address in ADDRESSES.items()]
        (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        databases = ("passwd", "group", "shadow", "hosts", "services", "protocols")
        (folder / "nsswitch.conf").write_text("".join(f"{name}: files\n" for name in databases))
        for name in ("switch", *ADDRESSES):
            self._boot(name)
        self.shell("switch", "ip link add br0 type bridge; ip link set br0 up")
        for name, address in ADDRESSES.items():
            cable = f"ip link add {name} type veth peer name eth0 netns {self._pids[name]}"
            self.shell("switch", f"{cable}; ip link set {name} master br0 up")
            self.shell(name, f"ip addr add {address}/24 dev eth0; ip link set eth0 up")

    def popen(self, command, *, host="head", env=None, cwd=None, **options):
        """Start a command. On the head, its process id is its own. `env` adds variables."""
        spaces = ["--net", "--uts", "--mount", *["--pid"] * (host in NODES)]
        enter = ["nsenter", f"--target={self._pids[host]}", *spaces, f"--wdns={cwd or Path.cwd()}"]
        own = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH", "SGE"))}
        environment = own | self.environment | (env or {})
        return subprocess.Popen([*enter, *map(str, command)], env=environment, text=True, **options)

    def run(self, command, *, check=False, timeout=300, **options):
        """Run a command to its end, and capture its output as text."""
        with self.popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as run:
            try:
                output, errors = run.communicate(timeout=timeout)
            finally:
                run.kill()
        assert not (check and run.returncode), f"{command} failed: {output}{errors}"
        return subprocess.CompletedProcess(command, run.returncode, output, errors)

    def shell(self, host, script, *arguments):
        command = ["bash", "-ec", script, "bash", *arguments]
        return self.run(command, host=host, cwd="/", check=True).stdout

    def start_daemon(self, host, command, **options):
        with (self.folder / f"{host}-{command[0]}.log").open("a") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            # The head has no first process whose end would take its daemons along.
            bound = ["setpriv", "--pdeathsig=KILL", *command]
            daemon = self.popen(bound, host=host, cwd=self.folder, **streams, **options)
        self._stack.callback(_end, daemon)

    def logs(self):
        return "\n".join(f"{p.name}:\n{p.read_text()[-1500:]}" for p in self.folder.glob("*.log"))

    def processes(self, node):
        """List all that runs on a node."""
        space, found = Path(f"/proc/{self._pids[node]}/ns/pid").readlink(), []
        for process in psutil.process_iter():
            with suppress(OSError):
                if Path(f"/proc/{process.pid}/ns/pid").readlink() == space:
                    found.append(process)
        return found

    @contextmanager
    def frozen(self, node):
        self._signal(node, signal.SIGSTOP)
        try:
            yield
        finally:
            self._signal(node, signal.SIGCONT)

    def cut_off(self, node):
        unplug, plug = f"ip link set {node} nomaster", f"ip link set {node} master br0"
        return self._changed("switch", unplug, plug)

    def without_mount(self, node, folder):
        return self._changed(node, 'mount -t tmpfs -o ro none "$1"', 'umount -l "$1"', folder)

    @contextmanager
    def with_dead_mount(self, node, folder):
        """Mount a file system whose server never answers."""
        options = "fd=3,rootmode=40000,user_id=0,group_id=0"
        script = f'exec 3<>/dev/fuse; mount -i -t fuse -o {options} none "$1"; echo ready; cat'
        command = ["bash", "-ec", script, "bash", folder]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with self.popen(command, host=node, cwd="/", **pipes) as server:
            if server.stdout.readline() != "ready\n":
                unavailable("This machine allows no FUSE mount")
            try:
                yield
            finally:
                server.communicate()
                self.shell(node, 'umount -cl "$1"', folder)

    @contextmanager
    def with_interface(self, name, hosts):
        """Give these hosts' network a second name."""
        with ExitStack() as stack:
            for host in hosts:
                address = f"{ADDRESSES[host].replace('.0.', '.1.')}/24 dev eth0 label {name}"
                change = (f"ip addr {verb} {address}" for verb in ("add", "del"))
                stack.enter_context(self._changed(host, *change))
            yield

    @contextmanager
    def _changed(self, host, change, undo, *arguments):
        self.shell(host, change, *arguments)
        try:
            yield
        finally:
            self.shell(host, undo, *arguments)

    def _signal(self, node, number):
        for process in self.processes(node):
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def _boot(self, name):
        own_ids = ["--pid", "--fork", "--kill-child", "--mount-proc"] * (name in NODES)
        spaces = ["--net", "--uts", "--mount", *own_ids]
        command = ["unshare", *spaces, "bash", "-c", SET_UP, "bash", name, self.folder]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = subprocess.Popen(command, env={"PATH": SEARCH_PATH}, cwd="/", **pipes)
        self._stack.callback(_end, holder)
        if holder.stdout.readline() != b"ready\n":
            unavailable("This machine allows no private namespaces")
        self._pids[name] = psutil.Process(holder.pid).children()[0].pid if own_ids else holder.pid


def _end(process):
    """Kill a process that this module started, and all below it."""
    if process.poll() is None:
        for each in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
    process.wait()


@contextmanager
def started_hosts(kind=Hosts):
    if os.geteuid() != 0:
        unavailable("Private hosts need root")
    require_programs("unshare", "nsenter", "setpriv", "ip")
    with ExitStack() as stack:
        yield kind(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hosts-"))), stack)
