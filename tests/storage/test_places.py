"""The same behaviour on a disk, in S3 and on another of fsspec's file systems."""

import errno
import random
from pathlib import Path

import pytest
from werkzeug import Response

from bigdiffuse.storage import Location, s3
from bigdiffuse.storage.attempts import begin_attempt
from bigdiffuse.storage.backend import Superseded
from tests.object_store import failure

PIECES = [
    *"[]*?{}#% ab12",
    "[12]",
    "[!a]",
    "{a,b}",
    "**",
    "%20",
    "?a=b",
    "é",
    "扫描",
    "скан",
    "+",
    "&",
]
# Each is matched by many of the names, if those are taken for patterns.
BYSTANDERS = ["a", "b", "1", "2", "ab", "a1", " ", "a b"]


@pytest.fixture(params=["disk", "s3", "memory"])
def root(request, tmp_path):
    if request.param == "s3":
        store = request.getfixturevalue("store")
        return Location.parse(store.url("root"), storage_options=store.options)
    return Location.parse(tmp_path if request.param == "disk" else f"memory://{tmp_path.name}")


def test_no_name_is_a_pattern(root):
    chance = random.Random(1)
    names = {*PIECES, *("".join(chance.choices(PIECES, k=3)) for _ in range(12))} - {*BYSTANDERS}
    if root.url.startswith("memory"):
        # In a URL of any other kind, this is a query.
        names = {name for name in names if "=" not in name}
    for name in BYSTANDERS:
        (root / f"x{name}.z/file").write(name.encode())
    before = root.sizes()
    for name in (f"x{name}.z" for name in sorted(names)):
        place, copy = root / name, root / f"copy/{name}"
        assert (place.name, place.exists(), place.names()) == (name, False, [])
        (place / name).write(b"data")
        assert (place.is_folder(), place.names(), (place / name).size()) == (True, [name], 4)
        assert list((place / name).read_ranges([(1, 2)])) == [b"at"]
        copy.copy_from(place, [name])
        assert (copy / name).read() == b"data"
        place.remove()
        copy.remove()
        assert root.sizes() == before


def test_a_writer_of_an_earlier_attempt_changes_nothing(root):
    old = begin_attempt(root / "run")
    (old / "a/shard").write(b"first")
    new = begin_attempt(root / "run")
    for change in (lambda: (old / "a/shard").write(b"late"), (old / "a").remove):
        with pytest.raises(Superseded):
            change()
    assert (new / "a/shard").read() == b"first"
    new.remove()
    with pytest.raises(Superseded):
        (new / "a/shard").write(b"late")
    assert not new.exists()


def test_a_writer_that_freezes_in_mid_write_changes_nothing(tmp_path):
    root = Location.parse(tmp_path)

    def parts():
        yield b"la"
        (begin_attempt(root) / "shard").write(b"new")
        yield b"te"

    with pytest.raises(Superseded):
        (begin_attempt(root) / "shard").write_parts(parts)
    assert (root / "shard").read() == b"new"


@pytest.mark.parametrize("existing", [False, True])
def test_a_request_that_arrives_late_changes_nothing(store, existing):
    root = Location.parse(store.url("run"), storage_options=store.options)
    old = begin_attempt(root)
    if existing:
        (old / "shard").write(b"first")

    def overtake(request):
        if request.method == "PUT" and existing == ("If-Match" in request.headers):
            store.meddle = None
            store.put("run/attempts", b"another")
            store.put("run/shard", b"new")

    store.meddle = overtake
    with pytest.raises(Superseded):
        (old / "shard").write(b"late")
    assert store.get("run/shard") == b"new"


def test_a_store_without_conditional_writes_or_bulk_removals_serves(store):
    def simple(request):
        modern = "If-None-Match" in request.headers or "delete" in request.args
        return failure("NotImplemented", 501) if modern else None

    store.meddle = simple
    root = begin_attempt(Location.parse(store.url("run"), storage_options=store.options))
    (root / "a/shard").write(b"data")
    assert store.get("run/a/shard") == b"data"
    (root / "a").remove()
    assert store.keys() == ["run/attempts"]


def test_parts_grow_to_stay_within_the_limit(store, monkeypatch, tmp_path):
    for name, value in ("MOST_PARTS", 2), ("_UPLOAD_PART", 2**20), ("_COPY_PART", 2**20):
        monkeypatch.setattr(s3, name, value)
    data = random.Random(0).randbytes(11 * 2**20)
    (tmp_path / "file").write_bytes(data)
    store.meddle = lambda r: Response(status=400) if int(r.args.get("partNumber", 0)) > 2 else None
    first, second = (Location(store.url(key), store.options) for key in "ab")
    first.take_over(Location.parse(tmp_path / "file"))
    second.copy_from(first, [""])
    assert store.get("b") == data


def test_an_error_is_not_taken_for_an_absent_file(monkeypatch, tmp_path):
    def failing(*_, **__):
        raise OSError(errno.EIO, "Input/output error")

    place = Location.parse(tmp_path / "out.zarr")
    with monkeypatch.context() as patch:
        patch.setattr("bigdiffuse.storage.retrying.PAUSES", ())
        patch.setattr("os.stat", failing)
        for question in place.exists, place.is_folder:
            with pytest.raises(OSError, match="Input/output"):
                question()


def test_only_storage_removes_renames_or_syncs():
    package = Path(s3.__file__).parent.parent
    calls = (
        ".unlink(",
        ".rmdir(",
        "rmtree",
        ".rename(",
        "os.replace",
        "os.remove",
        "fsync",
        ".rm(",
    )
    others = [file for file in package.rglob("*.py") if file.parent.name != "storage"]
    assert others
    assert not [(file.name, call) for file in others for call in calls if call in file.read_text()]
