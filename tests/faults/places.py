"""Where a campaign's data lies, and the faults that each kind of storage can have."""

import errno
import shutil
from pathlib import Path

from tests.faults.injector import Injector
from tests.object_store import failure, is_removal, refusing_removals

# Of two faults that pass, and one that ends the attempt.
_ODDS = [15, 15, 1]


class OnDisk:
    """The input is a Zarr of links into raw.zarr. The output is also reached through a link."""

    has_links = True

    def __init__(self, folder):
        self.folder, self.injector = folder / "data", Injector(folder / "faults")
        self.environment, self.options = self.injector.environment, {}

    def url(self, name):
        return str(self.folder / name)

    def put(self, source, name):
        shutil.copytree(source, self.folder / name)

    def put_input(self, source, other):
        self.put(source, "raw.zarr")
        self.put(other, "other.zarr")
        shutil.copytree(
            self.folder / "raw.zarr",
            self.folder / "in.zarr",
            copy_function=lambda file, link: Path(link).symlink_to(file),
        )

    def output_urls(self, name):
        (link := self.folder / "links" / name).parent.mkdir()
        link.symlink_to(f"../{name}")
        return [self.url(name), str(link)]

    def swap(self, source, other, chunks, chance):
        """Give the input the other's chunks. Returns the fault's name, and what undoes it."""

        def copy_from(origin):
            for name in chunks:
                shutil.copy2(origin / name, self.folder / "raw.zarr" / name)

        def exchange():
            for old, new in ("raw", "aside"), ("other", "raw"), ("aside", "other"):
                (self.folder / f"{old}.zarr").rename(self.folder / f"{new}.zarr")

        def link_to(store):
            for name in chunks:
                (self.folder / "in.zarr" / name).unlink()
                (self.folder / "in.zarr" / name).symlink_to(self.folder / store / name)

        ways = [
            ("swap by copy", lambda: copy_from(other), lambda: copy_from(source)),
            ("swap by rename", exchange, exchange),
            ("swap by link", lambda: link_to("other.zarr"), lambda: link_to("raw.zarr")),
        ]
        kind, do, undo = chance.choice(ways)
        do()
        return kind, undo

    def peek(self, name):
        return (self.folder / name).read_bytes()

    def contents(self):
        """Each file's bytes, and each link's target."""
        entries = (each for each in self.folder.rglob("*") if each.is_symlink() or each.is_file())
        return {
            str(each.relative_to(self.folder)): (
                bytes(each.readlink()) if each.is_symlink() else each.read_bytes()
            )
            for each in entries
        }

    def arm(self, kind, chance):
        lasting = errno.ENOSPC if kind == "write" else errno.EACCES
        number = chance.choices([errno.EIO, errno.ESTALE, lasting], _ODDS)[0]
        if kind not in self.injector.armed():
            self.injector.arm(kind, f"^{self.folder}/", number)

    def struck(self):
        return self.injector.struck()

    def disarm(self):
        self.injector.disarm()


class InS3:
    environment, has_links = None, False

    def __init__(self, store):
        self.options, self.url, self.put = store.options, store.url, store.put_folder
        self.contents, store.meddle = store.contents, self._meddle
        self._store, self._armed, self._struck = store, {}, []

    def put_input(self, source, _):
        self.put(source, "in.zarr")

    def output_urls(self, name):
        return [self.url(name)]

    def swap(self, source, other, chunks, _):
        def copy_from(origin):
            for name in chunks:
                self._store.put(f"in.zarr/{name}", (origin / name).read_bytes())

        copy_from(other)
        return "swap by copy", lambda: copy_from(source)

    def peek(self, name):
        try:
            return self._store.get(name)
        except self._store.client.exceptions.NoSuchKey:
            raise FileNotFoundError(name) from None

    def arm(self, kind, chance):
        faults = [("InternalError", 500), ("SlowDown", 503), ("AccessDenied", 403)]
        self._armed[kind] = chance.choices(faults, _ODDS)[0]

    def _meddle(self, request):
        kind = "delete" if is_removal(request) else "write" if request.method == "PUT" else "read"
        if not (fault := self._armed.pop(kind, None)):
            return None
        self._struck.append(kind)
        return refusing_removals(request, fault[0]) if kind == "delete" else failure(*fault)

    def struck(self):
        return self._struck

    def disarm(self):
        self._armed.clear()
