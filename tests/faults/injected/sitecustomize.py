"""Makes the file operations of any Python process fail, if this folder is on its PYTHONPATH.

See `Injector`, in the folder above.
"""

import json
import os
import re
import signal
import sys
import threading
import traceback

FOLDER = os.environ["FAULTS_FOLDER"]
KINDS = {
    "os.remove": "delete",
    "os.rmdir": "delete",
    "shutil.rmtree": "delete",
    "os.rename": "write",
    "os.mkdir": "write",
    "os.scandir": "read",
    "os.listdir": "read",
}
busy = threading.local()


def meddle(event, arguments):
    if (event != "open" and event not in KINDS) or getattr(busy, "now", False):
        return
    if not isinstance(path := arguments[event == "os.rename"], str | os.PathLike):
        return
    kind = KINDS.get(event) or ("write" if arguments[2] & (os.O_WRONLY | os.O_RDWR) else "read")
    busy.now = True
    try:
        for name in os.listdir(f"{FOLDER}/armed"):  # noqa: PTH208
            if name.startswith(kind):
                strike(name, os.fspath(path))
    finally:
        busy.now = False


def strike(name, path):
    try:
        with open(f"{FOLDER}/armed/{name}") as file:  # noqa: PTH123
            fault = json.load(file)
        if not re.search(fault["path"], path):
            return
        if fault["caller"] and fault["caller"] not in "".join(traceback.format_stack()):
            return
        if fault["inode"] and os.stat(path).st_ino != fault["inode"]:  # noqa: PTH116
            return
        if fault["once"]:
            os.rename(f"{FOLDER}/armed/{name}", f"{FOLDER}/struck/{name}")  # noqa: PTH104
    except FileNotFoundError:
        return
    if fault["errno"] is None:
        os.kill(os.getpid(), signal.SIGSTOP)
    else:
        raise OSError(fault["errno"], os.strerror(fault["errno"]), path)


sys.addaudithook(meddle)
