"""What differs between operating systems stays in bigdiffuse/system."""

import ast
import re

import pytest

from tests.test_public_interfaces import PACKAGE, dotted_names

# Each is missing on Windows, means something else there, or asks which system this is.
UNPORTABLE = re.compile(
    r"(fcntl|resource|pwd|grp|termios|pty|msvcrt|winreg|multiprocessing|platform)(\..*)?"
    r"|os\.(fork|kill|killpg|waitpid|wait|setsid|nice|get[eu]*[ug]id|getppid|getpgid|getloadavg"
    r"|pread|pwrite|fdatasync|sync|statvfs|chown|mkfifo|uname|sysconf|name|sched_\w+|posix_\w+"
    r"|O_(DIRECT|DIRECTORY|NOFOLLOW|NONBLOCK|CLOEXEC))"
    r"|signal\.(SIG(?!INT$|TERM$|_)\w+|alarm|setitimer|pthread_\w+)"
    r"|sys\.platform|socket\.AF_UNIX|bigdiffuse\.system\.(WINDOWS|LINUX)"
)
UNIX_OPTIONS = {"start_new_session", "preexec_fn", "pass_fds", "process_group"}
UNIX_FOLDERS = ("/proc/", "/sys/", "/dev/", "/tmp")
# These serve only batch systems, which Windows refuses.
ALLOWED = {
    "clusters/commands.py": {"start_new_session"},
    "clusters/queues.py": {"os.getuid"},
    "clusters/scripts.py": {"start_new_session"},
    "clusters/tls.py": {"read_text"},
    "clusters/worker_jobs.py": {"read_text", "write_text"},
}


def is_member_of_module(node):
    owner = getattr(node.value, "id", None) if isinstance(node, ast.Attribute) else None
    return owner in ("os", "signal", "socket", "sys")


def unportable_uses(source):
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom) or is_member_of_module(node):
            found.update(filter(UNPORTABLE.fullmatch, dotted_names(node)))
        elif isinstance(node, ast.keyword) and node.arg in UNIX_OPTIONS:
            found.add(node.arg)
        elif isinstance(node, ast.Constant) and str(node.value).startswith(UNIX_FOLDERS):
            found.add(node.value)
        elif isinstance(node, ast.Call):
            # Without an encoding, Windows takes its code page.
            name = getattr(node.func, "attr", None)
            before_encoding = {"read_text": 0, "write_text": 1}.get(name)
            if len(node.args) == before_encoding and not node.keywords:
                found.add(name)
    return found


def test_only_one_package_depends_on_the_system():
    sources = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    used = {
        name: found
        for name, path in sources.items()
        if not name.startswith("system/") and (found := unportable_uses(path.read_text("utf-8")))
    }
    assert used == ALLOWED


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("import resource", {"resource"}),
        ("from fcntl import flock", {"fcntl.flock"}),
        ("from os import pread; os.getuid()", {"os.pread", "os.getuid"}),
        ("signal.SIGUSR1, signal.SIGTERM, signal.SIG_DFL", {"signal.SIGUSR1"}),
        ("Popen(command, start_new_session=True)", {"start_new_session"}),
        ("Path('/proc/self').read_text()", {"/proc/self", "read_text"}),
        ("path.write_text(text, 'utf-8'); os.getpid(); resource.name", set()),
    ],
)
def test_each_kind_of_use_is_seen(source, expected):
    assert unportable_uses(source) == expected
