"""Faults for the file operations of a command, and of the workers that it starts."""

import itertools
import json
import os
from pathlib import Path


class Injector:
    def __init__(self, folder):
        self._folder, self._numbers = Path(folder).absolute(), itertools.count()
        for name in "armed", "struck":
            (self._folder / name).mkdir(parents=True)
        hook = str(Path(__file__).with_name("injected"))
        paths = os.pathsep.join(filter(None, [hook, os.environ.get("PYTHONPATH")]))
        self.environment = os.environ | {"PYTHONPATH": paths, "FAULTS_FOLDER": str(self._folder)}

    def arm(self, kind, path, errno, once=True, caller=None, inode=None):
        """Make a "read", "write" or "delete" fail whose path matches. With no errno, it freezes.

        `caller` is a text that its stack must hold. With `inode`, a new file at that path is sound.
        """
        fault = {"path": path, "errno": errno, "once": once, "caller": caller, "inode": inode}
        (self._folder / "new").write_text(json.dumps(fault))
        (self._folder / "new").rename(self._folder / f"armed/{kind}-{next(self._numbers)}")

    def disarm(self):
        for fault in (self._folder / "armed").iterdir():
            fault.unlink(missing_ok=True)

    def armed(self):
        """The kinds of the faults that wait."""
        return self._kinds_in("armed")

    def struck(self):
        """The kinds of the single faults that have happened."""
        return self._kinds_in("struck")

    def _kinds_in(self, name):
        return [fault.name.partition("-")[0] for fault in (self._folder / name).iterdir()]
