"""Libraries are used through their public interfaces, except in one module for each."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "bigdiffuse"
CHECKED = sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
# Each of these has a fallback, or its library has an upper bound in pyproject.toml.
ALLOWED = {
    "engine/on_dask/internals.py": {"_meta"},
    "formats/nd2.py": {"_rdr", "_frame_offsets"},
    "kernels/numba_internals.py": {"numba.core", "_cache", "_rebuild", "_reduce"},
    "storage/s3_connection.py": {"_call_s3"},
    "viewer/napari_internals.py": {"_qt_viewer"},
}
# These are internal, though no underscore says so.
INTERNAL_MODULES = ("numba.core", "numba.cpython", "numba.misc", "numba.np", "zarr.core")
# These are public, though they have one: those of named tuples, and `os._exit`.
DOCUMENTED = {"_asdict", "_fields", "_make", "_replace", "_exit"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def is_self(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def own_members(tree):
    """The names that a module's classes define, other than by overriding through `super()`."""
    own, inherited = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            own |= {each.name for each in node.body if isinstance(each, ast.FunctionDef)}
        elif isinstance(node, ast.Attribute) and is_self(node.value):
            own.add(node.attr)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "super()":
            inherited.add(node.attr)
    return own - inherited


def dotted_names(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [ast.unparse(node)] if isinstance(node, ast.Attribute) else []


def private_uses(tree, own=frozenset()):
    found = set()
    for node in ast.walk(tree):
        for name in dotted_names(node):
            found |= {module for module in INTERNAL_MODULES if f"{name}.".startswith(f"{module}.")}
            if not isinstance(node, ast.Attribute) and not name.startswith("bigdiffuse."):
                found |= set(filter(is_private, name.split(".")))
        member = None
        if isinstance(node, ast.Attribute) and not is_self(node.value):
            member = node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr"):
            member = getattr(node.args[1], "value", None)
        if isinstance(member, str) and is_private(member) and member not in own:
            found.add(member)
    return found - DOCUMENTED


@pytest.mark.parametrize("folder", CHECKED)
def test_private_names_are_used_only_where_they_are_allowed(folder):
    trees = {
        path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text("utf-8"))
        for path in (PACKAGE / folder).rglob("*.py")
    }
    assert trees
    own = set().union(*map(own_members, trees.values()))
    used = {name: found for name, tree in trees.items() if (found := private_uses(tree, own))}
    assert used == {name: found for name, found in ALLOWED.items() if name in trees}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from zarr.core.buffer import Buffer", {"zarr.core"}),
        ("from numba import core", {"numba.core"}),
        ("numba.core.types.int32", {"numba.core"}),
        ("import napari._qt.widgets", {"_qt"}),
        ("from nd2 import _util", {"_util"}),
        ("file._fh.close()", {"_fh"}),
        ("getattr(layer, '_slice', None)", {"_slice"}),
        ("from numba.extending import intrinsic; self._file._replace(); x.__name__", set()),
    ],
)
def test_each_way_to_a_private_name_is_seen(source, expected):
    assert private_uses(ast.parse(source)) == expected
