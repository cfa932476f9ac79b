"""A place on a web server, whose listings hold no sizes or stamps, if it has any."""

from __future__ import annotations

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, BinaryIO

from bigdiffuse.errors import InputError
from bigdiffuse.storage.backend import CredentialsExpired, File
from bigdiffuse.storage.remote import RemotePlace
from bigdiffuse.storage.urls import redact

WEB_PROTOCOLS = ("http://", "https://")
# Each costs a request.
_MOST_FILES = 2000
_REQUESTS_AT_ONCE = 16
_EXPIRED = re.compile(rb"has expired|ExpiredToken")
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs")


async def _check_answer(response: Any) -> None:
    """fsspec takes a whole file for the range that it asked for, and a refusal for absence."""
    url, asked = redact(str(response.url)), response.request_info.headers.get("Range", "bytes=0-")
    if response.status in (400, 401, 403) and _EXPIRED.search(await response.read()):
        raise CredentialsExpired(url)
    is_whole = response.status == 200 and "Content-Range" not in response.headers
    # The whole file does begin with a range that starts at 0.
    if is_whole and not asked.startswith("bytes=0-"):
        response.close()
        raise InputError(
            f"The server of {url} ignores Range requests, so a part of the file cannot be read. "
            "Download the input, or use a server that supports them."
        )


class WebPlace(RemotePlace):
    def _connect(self, options: dict[str, Any]) -> tuple[Any, str]:
        client = {"raise_for_status": _check_answer, **options.get("client_kwargs", {})}
        return super()._connect(options | {"client_kwargs": client})

    def open(self) -> BinaryIO:
        # Given no size, fsspec may open a stream, whose failure to seek names no cause.
        return self._open(size=self._fs.size(self._path))

    def exists(self) -> bool:
        return bool(self._fs.exists(self._path))

    def files(self) -> Iterator[File]:
        names = list(islice(self._listed(""), _MOST_FILES + 1))
        complete = 0 < len(names) <= _MOST_FILES
        if not names:
            names = [name for name in _ZARR_METADATA if self._inside(name).exists()]
            names, complete = names or [""], not names
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            for file in pool.map(self._described, names):
                yield file._replace(certain=file.certain and complete)

    def _listed(self, folder: str) -> Iterator[str]:
        """The files that the server's index pages link to."""
        base = f"{self._path}/"
        try:
            links = self._fs.ls(base + folder, detail=False)
        except (FileNotFoundError, ValueError):
            return
        except Exception as error:
            if getattr(error, "status", 500) >= 500:
                raise
            return
        for link in sorted(links):
            name = link.removeprefix(base)
            own = name.removeprefix(folder).removesuffix("/")
            if link.startswith(base + folder) and own.strip(".") and not set(own) & set("/?#"):
                yield from self._listed(name) if name.endswith("/") else [name]

    def _described(self, name: str) -> File:
        found = self._fs.info(self._inside(name)._path)
        tag = found.get("ETag") or found.get("Content-MD5") or found.get("Digest")
        stamp = tag or found.get("Last-Modified", "")
        return File(name, found["size"] or 0, stamp, certain=bool(tag))
