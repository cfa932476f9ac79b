"""Keeps credentials out of what is shown and stored."""

import re

S3_PROTOCOLS = ("s3://", "s3a://")

# A password, which can hold a slash as a port cannot; or a user alone.
_USER = re.compile(r"(?<=://)[^/\s:]*:(?!\d+/)\S*@|(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(?<=[^\s?])\?[^\s]*=[^\s]*")


def redact(text: str) -> str:
    """Remove the user, password and query, which can hold credentials, from URLs in a text."""
    return re.sub(r"\w+://\S+", lambda url: _redacted(url[0]), text)


def _redacted(url: str) -> str:
    url = _USER.sub("", url)
    # Any other question mark is part of an S3 key, and tells one object from another.
    return url.partition("?versionId=")[0] if url.startswith(S3_PROTOCOLS) else _QUERY.sub("", url)
