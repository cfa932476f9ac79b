"""Gives failures of the storage and the machine a message with the remedy."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from bigdiffuse.errors import BigdiffuseError, InputError, RunError
from bigdiffuse.storage import redact
from bigdiffuse.system.paths import remedy_for


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except BigdiffuseError:
        raise
    except OSError as error:
        cause = redact(str(error))
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"The disk is full ({cause}). Nothing is lost: make room for the scratch and the "
                "output, and run the same command to continue."
            ) from error
        if remedy := remedy_for(error):
            raise InputError(f"A place cannot be used: {cause}. {remedy}") from error
        if isinstance(error, PermissionError | NotADirectoryError | FileExistsError) or (
            error.errno in (errno.EROFS, errno.ENAMETOOLONG)
        ):
            raise InputError(
                f"A place cannot be used: {cause}. Check the path and its permissions."
            ) from error
        raise RunError(f"Storage failed: {cause}. Run the same command to continue.") from error
    except MemoryError as error:
        raise RunError(
            f"Out of memory: {error}. Lower compute.memory or compute.workers."
        ) from error
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in ("botocore", "aiohttp", "aiobotocore"):
            raise
        raise RunError(
            f"The object store failed: {redact(str(error))}. Check its address and credentials, "
            "and run the same command to continue."
        ) from None
