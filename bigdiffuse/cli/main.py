"""The `bigdiffuse` command: from arguments to an exit status."""

from __future__ import annotations

import gc
import logging
from collections.abc import Sequence

from bigdiffuse.cli.arguments import parse, with_flags
from bigdiffuse.cli.display import displayed
from bigdiffuse.errors import BigdiffuseError, Stopped
from bigdiffuse.jobs.stopping import stop_at_once
from bigdiffuse.system.consoles import print_in_utf8

logger = logging.getLogger("bigdiffuse")

INTERRUPTED = 130


def command() -> int:
    """The installed command."""
    # Collecting Dask's and numba's objects takes a tenth of start-up, and all of a slow exit.
    gc.set_threshold(50_000)
    print_in_utf8()
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    with displayed(getattr(arguments, "quiet", False)) as display, stop_at_once():
        try:
            from bigdiffuse.cli.commands import COMMANDS
            from bigdiffuse.jobs.failures import explained

            with explained():
                return COMMANDS[arguments.command](arguments, display)
        except BigdiffuseError as error:
            logger.log(
                logging.WARNING if isinstance(error, Stopped) else logging.ERROR,
                "%s",
                with_flags(str(error), arguments),
            )
            return error.exit_status
        except KeyboardInterrupt:
            logger.warning("Interrupted. The same command continues an unfinished run.")
            return INTERRUPTED
        except Exception:
            # Through the logger, which keeps credentials out of the traceback.
            logger.exception("bigdiffuse failed unexpectedly. Please report this:")
            return 1
