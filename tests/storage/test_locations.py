import pytest

from bigdiffuse.storage import Location


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://key:se/cr+et@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("sftp://user@host/a.zarr", "sftp://host/a.zarr"),
        ("https://host/a.zarr?token=secret", "https://host/a.zarr"),
        ("http://host:9000/scan@2x.zarr", "http://host:9000/scan@2x.zarr"),
    ],
)
def test_credentials_are_not_shown(url, shown):
    assert str(Location.parse(url)) == shown
    assert repr(Location.parse(url)) == f"Location({shown!r})"
