"""All that differs between Linux, macOS and Windows. No other package asks which it runs on."""

import sys

LINUX = sys.platform == "linux"
WINDOWS = sys.platform == "win32"
HAS_BATCH_SYSTEMS = not WINDOWS
