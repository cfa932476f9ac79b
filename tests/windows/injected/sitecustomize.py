"""What each of Windows' Python processes does first in the tests."""

import os
import sys
import time
from pathlib import Path


def coarse(clock):
    return lambda: clock() * 64 // 1 / 64


def hold_in_mid_run(event, arguments):
    """Stop the driver for good once it has journalled some blocks, so that a kill is never late."""
    folder = Path(arguments[1]).parent if event == "os.rename" else None
    if folder and folder.match("journal/*/*/final") and any(folder.glob("*.json")):
        Path("held").touch()
        time.sleep(3600)


# Before Python 3.13, Dask waits for Windows' coarse clock to tick, and hangs on Wine's fine one.
time.time, time.monotonic = coarse(time.time), coarse(time.monotonic)
if os.environ.get("HOLD_IN_MID_RUN"):
    sys.addaudithook(hold_in_mid_run)
