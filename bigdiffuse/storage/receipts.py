"""Objects that have no checksum of their own, written and read against a receipt."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import google_crc32c
import numpy as np

from bigdiffuse.storage import tally
from bigdiffuse.storage.backend import Buffer, Damaged
from bigdiffuse.storage.disk import PARTIAL
from bigdiffuse.storage.locations import Location
from bigdiffuse.storage.retrying import may_pass, retried

# The size and checksum of each object, by its name within a folder.
Receipts = dict[str, list[int]]
_PIECE_BYTES = 2**24


def _receipt(data: Buffer) -> list[int]:
    octets = np.frombuffer(data, np.uint8)
    return [len(octets), int(google_crc32c.value(octets))]


def write(folder: Location, name: str, data: Buffer) -> Receipts:
    (folder / name).write(data)
    return {name: _receipt(data)}


def _pieces(file: Location, receipt: list[int]) -> Iterator[bytes]:
    """Yield a file of any size in pieces, and leave its receipt in the list."""
    receipt[:] = 0, 0
    with file.open() as stream:
        while piece := stream.read(_PIECE_BYTES):
            tally.add(bytes_read=len(piece))
            receipt[:] = receipt[0] + len(piece), int(google_crc32c.extend(receipt[1], piece))
            yield piece


def copy(source: Location, target: Location) -> list[int]:
    """Copy one file, also between stores, and return its receipt."""
    receipt: list[int] = []
    target.write_parts(lambda: _pieces(source, receipt))
    return receipt


def of_file(file: Location) -> list[int]:
    receipt: list[int] = []
    retried(lambda: sum(map(len, _pieces(file, receipt))))
    return receipt


def of_folder(folder: Location, known: Receipts) -> Receipts:
    """The receipts of all files in a folder. Only those that are not known yet are read."""
    return {name: of_file(folder / name) for name in folder.sizes() if name not in known} | known


def read(folder: Location, name: str, receipts: Mapping[str, object]) -> bytes:
    try:
        data = (folder / name).read()
    except OSError as error:
        if not (isinstance(error, FileNotFoundError) or may_pass(error)):
            raise
        raise Damaged(f"The staged file {folder / name} cannot be read: {error}.") from error
    if _receipt(data) != receipts[name]:
        raise Damaged(f"The staged file {folder / name} fails its checksum.")
    return data


def are_intact(folder: Location, receipts: Mapping[str, object]) -> bool:
    try:
        return all(of_file(folder / name) == receipt for name, receipt in receipts.items())
    except OSError as error:
        if not (isinstance(error, FileNotFoundError) or may_pass(error)):
            raise
        return False


def lost_files(sizes: Mapping[str, int], receipts: Receipts) -> list[str]:
    """The objects that a folder's listing lacks, or shows in another size."""
    return [name for name, (size, _) in receipts.items() if sizes.get(name) != size]


def check_listing(folder: Location, receipts: Receipts) -> None:
    """Find lost and shortened objects without reading any, and drop what a kill left half made."""
    sizes = folder.sizes()
    if lost := lost_files(sizes, receipts):
        raise Damaged(f"The staged file {folder / lost[0]} is missing or cut short.")
    for name in (name for name in sizes if name.endswith(PARTIAL)):
        (folder / name).remove()
