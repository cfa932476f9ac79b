"""s3fs's connection, set up for stores other than Amazon's too. Zarr reads through it as well."""

from __future__ import annotations

import base64
import hashlib
import logging
from typing import Any

from botocore.config import Config
from botocore.exceptions import ReadTimeoutError
from fsspec.asyn import sync_wrapper
from s3fs import S3FileSystem

from bigdiffuse.storage import tally
from bigdiffuse.storage.backend import CredentialsExpired

logger = logging.getLogger("bigdiffuse")

_ATTEMPTS = 10
_EXPIRED = ("ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired")


def connect(options: dict[str, Any]) -> Any:
    config: dict[str, Any] = {"retries": {"max_attempts": _ATTEMPTS, "mode": "standard"}}
    # From 1.36 on, botocore frames each upload over TLS as aws-chunked, with a checksum at its end.
    # Many stores refuse that, and some keep the frames as data. Content-MD5 serves instead.
    if "request_checksum_calculation" in Config.OPTION_DEFAULTS:
        config["request_checksum_calculation"] = "when_required"
    config |= options.get("config_kwargs", {})
    # Other processes write here too, so a remembered listing would be wrong.
    return _Connection(**{"use_listings_cache": False} | options | {"config_kwargs": config})


def error_code(error: BaseException) -> str:
    cause = error.__cause__ or error
    response = getattr(cause, "response", None) or {}
    return str(response.get("Error", {}).get("Code") or type(cause).__name__)


class _Connection(S3FileSystem):
    async def get_s3(self, bucket: str | None = None) -> Any:
        client = await super().get_s3(bucket)
        for event, handler in _HANDLERS.items():
            client.meta.events.register(event, handler, unique_id=f"bigdiffuse {event}")
        return client

    async def _call_s3(self, method: str, *more: Any, **arguments: Any) -> Any:
        try:
            return await super()._call_s3(method, *more, **arguments)
        except OSError as error:
            if error_code(error) in _EXPIRED:
                raise CredentialsExpired(f"s3://{arguments.get('Bucket')}") from None
            if (method, error_code(error)) == ("head_object", "400"):
                await self._raise_if_expired(arguments["Bucket"], arguments["Key"])
            raise

    # s3fs has no public hook around a request. Should it drop this one, its own `call_s3` serves,
    # and expired credentials get its own error.
    if hasattr(S3FileSystem, "_call_s3"):
        call_s3 = sync_wrapper(_call_s3)

    async def _raise_if_expired(self, bucket: str, key: str) -> None:
        """Ask in another way, since the answer to HEAD has no body to give a reason in."""
        try:
            await self._call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
        except CredentialsExpired:
            raise
        except OSError:
            return


def _add_md5(params: dict[str, Any], **_: Any) -> None:
    # Amazon's directory buckets are the only ones that refuse it.
    if "--x-s3" not in params["url"].partition("?")[0]:
        body = params["body"]
        digest = hashlib.md5(
            body if isinstance(body, bytes) else body.getvalue(), usedforsecurity=False
        )
        params["headers"]["Content-MD5"] = base64.b64encode(digest.digest()).decode()


def _report_timeout(exception: Exception | None, **_: Any) -> None:
    if isinstance(exception, ReadTimeoutError):
        logger.info("The object store did not answer in time. Trying again.")
        tally.add(retries=1)


_HANDLERS = {
    "before-call.s3.PutObject": _add_md5,
    "before-call.s3.UploadPart": _add_md5,
    "before-call.s3.DeleteObjects": _add_md5,
    "response-received.s3": _report_timeout,
}
