"""An OME-Zarr plate: the groups around its fields, read from one store and written to another."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import zarr

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.voxels import as_input_error
from bigdiffuse.formats.zarrs import attachments, ome
from bigdiffuse.formats.zarrs.nodes import members_of, open_node, store_group
from bigdiffuse.formats.zarrs.read import RECORD_KEY, is_volume, read_record
from bigdiffuse.storage import Location
from bigdiffuse.storage.retrying import retried
from bigdiffuse.storage.web import WEB_PROTOCOLS

Attributes = dict[str, Any]
# It promises the folder OME, which describes the input's pixels and is not copied.
_LAYOUT = "bioformats2raw.layout"
# In a record: the digest of each group's attributes, so that a later edit or a further well shows.
_GROUPS = "groups"


@dataclass(frozen=True)
class Plate:
    location: Location
    version: str
    # The attributes of the plate itself (""), its rows and its wells, by path.
    groups: Mapping[str, Attributes]
    # The acquisition of each field, by path.
    fields: Mapping[str, int | None]

    @cached_property
    def attachments(self) -> tuple[str, ...]:
        """The folders of labels and tables outside the fields."""
        if self.location.url.startswith(WEB_PROTOCOLS):
            return attachments.attached_to(self.location)
        return tuple(path for path in self._others if _base(path) in attachments.KINDS)

    @property
    def strangers(self) -> list[str]:
        """What else lies in its groups, and is no part of the plate."""
        if self.location.url.startswith(WEB_PROTOCOLS):
            return []
        return [path for path in self._others if path not in self.attachments]

    @cached_property
    def _others(self) -> list[str]:
        with as_input_error(self.location):
            return self.unlisted_in(self.location)

    def unlisted_in(self, root: Location) -> list[str]:
        """The entries of a store's groups that are none of this plate's groups and fields."""
        return [
            path
            for group in self.groups
            for name in members_of(_inside(root, group))
            if (path := f"{group}/{name}".lstrip("/")) not in self.groups
            if path not in self.fields
        ]


def is_plate(location: Location) -> bool:
    return "plate" in ome.section(_attributes(location) or {})


def read_plate(location: Location) -> Plate:
    with as_input_error(location, "Its plate or well metadata is damaged."):
        root = retried(lambda: open_node(location))
        groups: dict[str, Attributes] = {"": root.attrs.asdict()}
        fields: dict[str, int | None] = {}
        for well in (_checked(each["path"]) for each in ome.section(groups[""])["plate"]["wells"]):
            if (own := _attributes(location / well)) is None or "well" not in ome.section(own):
                raise InputError(
                    f"The plate {location} lists the well {well}, which is missing or has no "
                    "metadata. Restore it, or take it out of the plate's list."
                )
            row = well.rpartition("/")[0]
            if row not in groups:
                groups[row] = _attributes(location / row) or {}
            groups[well] = own
            for image in ome.section(own)["well"]["images"]:
                fields[f"{well}/{_checked(image['path'])}"] = image.get("acquisition")
    if not fields:
        raise InputError(f"The plate {location} has no fields.")
    return Plate(location, ome.version_of(groups[""], root.metadata.zarr_format), groups, fields)


def write_groups(plate: Plate, target: Location, version: str, record: Attributes) -> None:
    """Write the rows and wells, and last the root, which makes the folder a plate."""
    groups = {path: _in_version(own, plate.version, version) for path, own in plate.groups.items()}
    digests = {path: attachments.digest(own) for path, own in groups.items()}
    groups[""][RECORD_KEY] = record | {_GROUPS: digests}
    for path, own in sorted(groups.items(), reverse=True):
        store_group(_inside(target, path), 2 if version == "0.4" else 3, own)


def added_since_run(output: Location) -> str | None:
    """An entry of a plate that a run wrote, which is not as that run left it or not from it."""
    plate, record = read_plate(output), read_record(output) or {}
    for path, own in plate.groups.items():
        written = {key: value for key, value in own.items() if key != RECORD_KEY}
        if attachments.digest(written) != record.get(_GROUPS, {}).get(path):
            return f"the attributes of {path or 'the plate'}"
    with as_input_error(output):
        files = [
            f"{path}/{name}".rstrip("/")
            for path in plate.unlisted_in(output)
            for name in (output / path).sizes()
        ]
        for name in attachments.without_copies(output, files, record.get(attachments.KEY, {})):
            return name
        for path in (path for path in plate.fields if (output / path).exists()):
            is_ours = open_node(output / path) is not None and read_record(output / path)
            if not (is_ours and is_volume(output / path)):
                return path
    return None


def _attributes(location: Location) -> Attributes | None:
    node = retried(lambda: open_node(location))
    return node.attrs.asdict() if isinstance(node, zarr.Group) else None


def _checked(path: str) -> str:
    parts = path.strip("/").split("/")
    if any(part in ("", ".", "..") or "\\" in part for part in parts):
        raise ValueError(f"it lists the path {path!r}")
    return "/".join(parts)


def _inside(root: Location, path: str) -> Location:
    return root / path if path else root


def _base(path: str) -> str:
    return path.rsplit("/", 1)[-1]


def _in_version(attributes: Attributes, before: str, version: str) -> Attributes:
    """A group's attributes in an OME version. Those of plates and wells only change their place."""
    rest = {key: value for key, value in attributes.items() if key not in (_LAYOUT, RECORD_KEY)}
    if "ome" in rest:
        rest["ome"] = {key: value for key, value in rest["ome"].items() if key != _LAYOUT}
    if before == version:
        return rest
    section = ome.section(rest)
    own = {key: section[key] | {"version": version} for key in ("plate", "well") if key in section}
    rest = {key: value for key, value in rest.items() if key not in ("ome", "version", *own)}
    return rest | ({"ome": {"version": version} | own} if own and version != "0.4" else own)
