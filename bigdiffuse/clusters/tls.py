"""Throw-away credentials that only the user can read."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from bigdiffuse.clusters.settings import TlsFiles
from bigdiffuse.errors import InputError, RunError
from bigdiffuse.storage import Location

if TYPE_CHECKING:
    from distributed import Security


def security(files: TlsFiles) -> Security:
    from distributed import Security

    roles = {
        f"tls_{role}_{kind}": _for_dask(path)
        for role in ("client", "scheduler", "worker")
        for kind, path in (("cert", files.cert), ("key", files.key))
        if path
    }
    return Security(require_encryption=True, tls_ca_file=_for_dask(files.ca_file), **roles)


def _for_dask(path: Path) -> str:
    # Dask takes a text with a line break for the file's contents.
    return path.read_text() if "\n" in str(path) else str(path)


def self_signed(path: Path) -> TlsFiles:
    """Name the one file that holds a key and the certificate that it signed."""
    return TlsFiles(ca_file=path, cert=path, key=path)


def remove_credentials(folder: Path) -> None:
    for stale in folder.glob("tls-*.pem"):
        Location(str(stale)).remove()


@contextmanager
def temporary_credentials(folder: Path) -> Iterator[Path]:
    from distributed import Security

    try:
        made = Security.temporary()
    except ImportError:
        raise InputError(
            "A cluster across nodes needs a package: pip install cryptography"
        ) from None
    # A new name each time, so that a killed run's workers cannot join this one.
    path = folder / f"tls-{uuid.uuid4().hex[:12]}.pem"
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            if os.fstat(file.fileno()).st_mode & 0o077:
                raise RunError(
                    f"The file system of {folder} cannot keep the cluster's key from other "
                    "users. Put the run on one that keeps file permissions."
                )
            file.write(made.tls_worker_key + made.tls_worker_cert)
        yield path
    finally:
        Location(str(path)).remove()
