"""A place in an S3 bucket.

s3fs supplies the connection and the credentials. Its own writing and removing are not used: they
create buckets, expand patterns, drop the errors of a removal and cut files into too many parts.
Every request here names a key or a prefix, so a policy for one prefix is enough.
"""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from bigdiffuse.errors import InputError
from bigdiffuse.sizes import MIB
from bigdiffuse.storage.backend import Buffer, CredentialsExpired, File, Kind
from bigdiffuse.storage.remote import RemotePlace, described
from bigdiffuse.storage.urls import redact

MOST_PARTS = 10_000
_UPLOAD_PART = 64 * MIB
_COPY_PART = 1024 * MIB
_REQUESTS_AT_ONCE = 10
_KEYS_AT_ONCE = 1000
_ATTEMPTS = 10
_CHANGED_MEANWHILE = ("PreconditionFailed", "ConditionalRequestConflict", "412", "NoSuchKey")
_UNSUPPORTED = ("NotImplemented", "501", "ParamValidationError")
# With these a store can refuse the checksum that botocore adds to a removal of many keys.
_BAD_REQUEST = ("InvalidRequest", "InvalidArgument", "BadDigest", "MissingContentMD5", "400")
# A store may send nothing until it has done these, and s3fs would begin them anew after 15 s.
_SILENT_WORK = ("copy_object", "upload_part_copy", "complete_multipart_upload", "delete_objects")
_SILENT_WORK_SECONDS = 1800


def _code(error: BaseException) -> str:
    from bigdiffuse.storage.s3_connection import error_code

    return error_code(error)


class S3Place(RemotePlace):
    def _connect(self, options: dict[str, Any]) -> tuple[Any, str]:
        from bigdiffuse.storage.s3_connection import connect

        if "?versionId=" in self.url:
            options["version_aware"] = True
        # Not through fsspec's URLs, where "::" in a key would chain file systems.
        return connect(options), self.url.partition("://")[2]

    @property
    def _patient_fs(self) -> Any:
        config = dict(self.options.get("config_kwargs", {}))
        config["read_timeout"] = max(config.get("read_timeout") or 0, _SILENT_WORK_SECONDS)
        return self.filesystem(config_kwargs=config)[0]

    @property
    def _key(self) -> str:
        return str(self._fs.split_path(self._path)[1])

    @property
    def _prefix(self) -> str:
        return f"{self._key}/" if self._key else ""

    def _call(self, method: str, **arguments: Any) -> Any:
        bucket = self._fs.split_path(self._path)[0]
        connection = self._patient_fs if method in _SILENT_WORK else self._fs
        try:
            return connection.call_s3(method, connection.req_kw, Bucket=bucket, **arguments)
        except CredentialsExpired:
            raise
        except OSError as error:
            if _code(error) == "NoSuchBucket":
                raise InputError(
                    f"The bucket {bucket} does not exist. Check {redact(self.url)}, or create it."
                ) from None
            number = errno.EACCES if isinstance(error, PermissionError) else error.errno
            text = error.strerror or str(error)
            raise type(error)(number or errno.ENOENT, text, redact(self.url)) from error.__cause__

    def _pages(self, prefix: str, **arguments: Any) -> Iterator[dict[str, Any]]:
        while True:
            yield (page := self._call("list_objects_v2", Prefix=prefix, **arguments))
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    def _objects(self, prefix: str, **arguments: Any) -> Iterator[dict[str, Any]]:
        for page in self._pages(prefix, **arguments):
            yield from page.get("Contents", ())

    def _head(self) -> dict[str, Any] | None:
        if not self._key:
            return None
        version = self._fs.split_path(self._path)[2]
        try:
            return self._call(
                "head_object", Key=self._key, **({"VersionId": version} if version else {})
            )
        except FileNotFoundError:
            return None
        except PermissionError:
            if self._is_listed():
                raise
            return None

    def _is_listed(self) -> bool:
        """Whether a listing shows this key.

        Without the right to list the whole bucket, a missing key is answered with "denied".
        """
        first = next(self._objects(self._key, MaxKeys=1), None)
        return first is not None and first["Key"] == self._key

    def kind(self) -> Kind:
        if self._head():
            return "file"
        return "folder" if next(self._objects(self._prefix, MaxKeys=1), None) else None

    def exists(self) -> bool:
        return self.kind() is not None

    def names(self) -> list[str]:
        found = set()
        for page in self._pages(self._prefix, Delimiter="/"):
            found |= {entry["Key"] for entry in page.get("Contents", ())}
            found |= {entry["Prefix"] for entry in page.get("CommonPrefixes", ())}
        return sorted({key.removeprefix(self._prefix).rstrip("/") for key in found} - {""})

    def files(self) -> Iterator[File]:
        if head := self._head():
            yield described("", head["ContentLength"], head)
            return
        for entry in self._objects(self._prefix):
            if not entry["Key"].endswith("/"):
                yield described(entry["Key"].removeprefix(self._prefix), entry["Size"], entry)

    def read(self) -> bytes:
        try:
            return super().read()
        except PermissionError:
            if self._is_listed():
                raise
            raise FileNotFoundError(errno.ENOENT, "No such key", redact(self.url)) from None

    def write(self, parts: Iterable[Buffer]) -> None:
        data = b"".join(parts)
        if len(data) > _COPY_PART:
            self._upload_parts(len(data), lambda start, stop: data[start:stop])
        elif not (self.fence and self._put_if_unchanged(data)):
            self._call("put_object", Key=self._key, Body=data)

    def _put_if_unchanged(self, data: bytes) -> bool:
        """Replace only what was there while the attempt still held. False if the store cannot.

        So a writer that freezes after its check cannot undo what a later attempt writes.
        """
        condition = {"IfNoneMatch": "*"}
        for _ in range(_ATTEMPTS):
            self._check_fence()
            try:
                self._call("put_object", Key=self._key, Body=data, **condition)
                return True
            except Exception as error:
                if _code(error) in _UNSUPPORTED:
                    return False
                if _code(error) not in _CHANGED_MEANWHILE:
                    raise
            head = self._head()
            condition = {"IfMatch": head["ETag"]} if head else {"IfNoneMatch": "*"}
        # Some stores compare ETags in a way of their own.
        self._check_fence()
        return False

    def upload(self, file: Path) -> None:
        def piece(start: int, stop: int) -> bytes:
            with file.open("rb") as source:
                source.seek(start)
                return source.read(stop - start)

        if (size := file.stat().st_size) <= _UPLOAD_PART:
            self.write([piece(0, size)])
        else:
            self._upload_parts(size, piece)

    def _upload_parts(self, size: int, piece: Callable[[int, int], bytes]) -> None:
        def send(start: int, stop: int, **part: Any) -> str:
            return str(self._call("upload_part", Body=piece(start, stop), **part)["ETag"])

        self._in_parts(size, _UPLOAD_PART, send, at_once=2)

    def copy_from(self, url: str, names: Sequence[str]) -> None:
        source = replace(self, url=url)
        sizes = {file.name: file.size for file in source.files()}

        def copy(name: str) -> None:
            self._inside(name)._copy(source._inside(name), sizes.get(name, 0))

        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            for first in range(0, len(names), _KEYS_AT_ONCE):
                self._check_fence()
                list(pool.map(copy, names[first : first + _KEYS_AT_ONCE]))

    def _copy(self, source: S3Place, size: int) -> None:
        origin = {"Bucket": self._fs.split_path(source._path)[0], "Key": source._key}

        def send(start: int, stop: int, **part: Any) -> str:
            span = f"bytes={start}-{stop - 1}"
            sent = self._call("upload_part_copy", CopySource=origin, CopySourceRange=span, **part)
            return str(sent["CopyPartResult"]["ETag"])

        if size <= _COPY_PART:
            self._call("copy_object", Key=self._key, CopySource=origin)
        else:
            self._in_parts(size, _COPY_PART, send, _REQUESTS_AT_ONCE)

    def _in_parts(self, size: int, usual: int, send: Callable[..., str], at_once: int) -> None:
        """Store an object by a multipart upload. The old one stays until the last part is in."""
        step = max(usual, -(-size // MOST_PARTS))
        upload = {"Key": self._key}
        upload["UploadId"] = self._call("create_multipart_upload", **upload)["UploadId"]

        def part(number: int) -> dict[str, Any]:
            tag = send((number - 1) * step, min(number * step, size), PartNumber=number, **upload)
            return {"PartNumber": number, "ETag": tag}

        try:
            with ThreadPoolExecutor(at_once) as pool:
                parts = list(pool.map(part, range(1, -(-size // step) + 1)))
            self._check_fence()
            self._call("complete_multipart_upload", MultipartUpload={"Parts": parts}, **upload)
        except BaseException:
            with suppress(Exception):
                self._call("abort_multipart_upload", **upload)
            raise

    def remove(self) -> None:
        if not self._key:
            raise InputError(f"{redact(self.url)} is a whole bucket. Name a place inside it.")
        deleted: set[str] = set()
        while keys := self._some_keys():
            if survivors := deleted.intersection(keys):
                raise OSError(errno.EIO, "It is still there after its removal", min(survivors))
            self._check_fence()
            self._delete(keys)
            deleted = set(keys)

    def _some_keys(self) -> list[str]:
        inside = [entry["Key"] for entry in islice(self._objects(self._prefix), _KEYS_AT_ONCE)]
        return inside or ([self._key] if self._head() else [])

    def _delete(self, keys: list[str]) -> None:
        listed = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
        try:
            failures = self._call("delete_objects", Delete=listed).get("Errors", ())
        except OSError as error:
            if _code(error) not in _UNSUPPORTED + _BAD_REQUEST:
                raise
            failures = ()
            with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
                list(pool.map(lambda key: self._call("delete_object", Key=key), keys))
        # The request itself succeeds, whatever becomes of each key.
        for failure in failures:
            number = errno.EACCES if failure["Code"] == "AccessDenied" else errno.EIO
            raise OSError(number, f"Cannot remove it ({failure['Code']})", failure["Key"])
