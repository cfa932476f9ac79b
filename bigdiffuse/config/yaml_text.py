"""YAML as people save it becomes sections. Messages never quote a line: it may hold a secret."""

from __future__ import annotations

import codecs
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.reader import ReaderError

from bigdiffuse.config.tree import Origin, Section, Unquoted
from bigdiffuse.errors import InputError
from bigdiffuse.storage import redact

_LARGEST_FILE = 16 * 2**20
_MOST_VALUES = 1_000_000
_STANDARD_TAG = "tag:yaml.org,2002:"
_NULLS = ("", "~", "null", "Null", "NULL")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HINTS = (
    (r"\t", "There is a tab here. YAML takes spaces only."),
    (r"(:\s+|-\s+|[\[,]\s*)[*{@%`]", "Put quotes around a value that starts with *, {, @ or %."),
    (r'".*\\', "Use single quotes around a value with backslashes."),
    (r"^\s*\w+:\S", "Put a space after the colon."),
    (r"^\s*\w+\s*=", "Write `key: value`, with a colon."),
)


def read_file(path: Path) -> Section:
    origin = Origin(str(path), path.absolute().parent)
    settings = _parse(_decode(_read_bytes(path), origin), origin, numbered=True)
    if not isinstance(settings, Section):
        raise origin.error("This is no configuration. It needs the keys `input:` and `output:`.")
    return settings


def read_override(text: str) -> Section:
    """Read a text such as `diffusion.time=5`."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not re.fullmatch(r"[\w-]+(\.[\w-]+)*", name):
        raise InputError("--set takes KEY=VALUE, such as --set diffusion.time=5.")
    origin = Origin(f"--set {name}", Path.cwd())
    # Anything else is taken as typed, so that a path may hold `#`, `*` or `{stem}`.
    if re.fullmatch(r"""\[.*\]|\{.*:\s.*\}|".*"|'.*'""", value, re.DOTALL):
        return Section.of(name.split("."), _parse(value, origin, numbered=False), origin)
    return Section.of(name.split("."), None if value in _NULLS else Unquoted(value), origin)


def _read_bytes(path: Path) -> bytes:
    remedy = "Give a YAML file, or both an input and an output."
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        problem = f"Cannot read the configuration {redact(str(path))}: {error.strerror}."
        raise InputError(f"{problem} {remedy}") from None
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{path} is too large to be a configuration. {remedy}")
    return data


def _decode(data: bytes, origin: Origin) -> str:
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise _at_line(origin, data.count(b"\n", 0, error.start)).error(
            "This is not UTF-8 or UTF-16 text. Save the configuration as UTF-8."
        ) from None
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    # To YAML, a region whose last range is open, as in 8:40,:, would end in a key's colon.
    text = re.sub(r"(?mi)^([ -]*region: +)([\d:, ]*:)(?=[ \t]*(#.*)?$)", r'\1"\2"', text)
    # Text copied from a web page is indented and spaced with no-break spaces.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=:)\xa0+", lambda spaces: " " * len(spaces[0]), text)
    return re.sub(r"(?m)[ \t\xa0]+$", "", text)


def _at_line(origin: Origin, index: int) -> Origin:
    return Origin(f"{origin.label}, line {index + 1}", origin.folder)


def _parse(text: str, origin: Origin, *, numbered: bool) -> Any:
    converter = _Converter(origin, numbered)
    try:
        node = YAML(typ="safe", pure=True).compose(text)
        return None if node is None else converter.convert(node)
    except MarkedYAMLError as error:
        index, hint = _explain(error, text.split("\n"))
        raise converter.place(index).error(f"This is not valid YAML. {hint}") from None
    except ReaderError as error:
        raise converter.place(text.count("\n", 0, error.position)).error(
            "There is a control character here. Save the configuration as plain UTF-8 text."
        ) from None
    except RecursionError:
        raise origin.error("The settings are nested without end. Check the anchors.") from None


def _explain(error: MarkedYAMLError, lines: list[str]) -> tuple[int, str]:
    for index, line in enumerate(lines):
        if re.fullmatch(r"\s*(```+|~~~+) ?\w*", line):
            return index, "It is a Markdown fence. Keep only the lines between the fences."
    marks = [mark for mark in (error.problem_mark, error.context_mark) if mark]
    suspects = [min(mark.line, len(lines) - 1) for mark in marks] or [0]
    if "single document" in (error.context or ""):
        return suspects[0], "A second document starts here. List several jobs under `jobs:`."
    for index in (*suspects, max(suspects[0] - 1, 0)):
        for pattern, hint in _HINTS:
            if re.search(pattern, lines[index].split(" #")[0]):
                return index, hint
    if re.search("flow|quoted", error.context or ""):
        return suspects[-1], "Close the bracket or quote that opens here."
    return suspects[0], "Check the indentation, and put quotes around a value that holds `: `."


class _Converter:
    def __init__(self, origin: Origin, numbered: bool) -> None:
        self._origin = origin
        self._numbered = numbered
        self._count = 0

    def place(self, index: int) -> Origin:
        return _at_line(self._origin, index) if self._numbered else self._origin

    def convert(self, node: Node) -> Any:
        self._count += 1
        origin = self.place(node.start_mark.line)
        if self._count > _MOST_VALUES:
            raise origin.error("The anchors expand to over a million values. Use fewer.")
        if not str(node.tag).startswith(_STANDARD_TAG) or "python/" in str(node.tag):
            raise origin.error("Tags are not read. Put quotes around a value that starts with !.")
        if isinstance(node, MappingNode):
            return self._mapping(node, origin)
        if isinstance(node, SequenceNode):
            return self._sequence(node)
        if node.style:  # type: ignore[attr-defined]
            return node.value
        if re.fullmatch(r"[\u201c\u201e\u2018].*[\u201c\u201d\u2019]", node.value):
            raise origin.error('These quotes are typographic. Use straight ones (").')
        return None if node.value in _NULLS else Unquoted(node.value)

    def _mapping(self, node: MappingNode, origin: Origin) -> Section:
        section = Section(origin)
        inherited: list[Any] = []
        for key_node, value_node in node.value:
            place = self.place(key_node.start_mark.line)
            if not isinstance(key_node, ScalarNode):
                raise place.error("A key must be a name. Put quotes around text with braces.")
            key, value = key_node.value, self.convert(value_node)
            if key == "<<":
                inherited += value if isinstance(value, list) else [value]
            elif key in section:
                first = section.origins[key].label
                raise place.error(f"`{key}` is a duplicate key (first at {first}). Keep one.")
            else:
                section.put(key, value, place)
        for parent in inherited:
            if not isinstance(parent, Section):
                raise origin.error("`<<` takes the anchor of a mapping.")
            for key in [key for key in parent if key not in section]:
                section.put(key, parent[key], parent.origins[key])
        return section

    def _sequence(self, node: SequenceNode) -> list[Any]:
        values = [self.convert(entry) for entry in node.value]
        tight = [b.start_mark.index - a.end_mark.index == 1 for a, b in pairwise(node.value)]
        if not all(tight):
            for is_tight, pair in zip(tight, pairwise(values), strict=True):
                if is_tight and all(isinstance(v, Unquoted) and v.isdigit() for v in pair):
                    pair[1].follows_decimal_comma = True
        return values
