import re
import shutil
from pathlib import Path

import pytest

from bigdiffuse.config import keys, load, operations, schema
from bigdiffuse.scheme.declared_operations import DIFFUSION

ROOT = Path(__file__).parents[2]
REFERENCE = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
SECTIONS = {
    "Top level": ("", None),
    "input": ("input", schema.Input),
    "input.mask": ("mask", schema.Mask),
    "output": ("output", schema.Output),
    **{name: (name, model) for name, model in operations.SECTION_MODELS.items()},
    "compute": ("compute", schema.Compute),
    "compute.tls": ("tls", schema.Tls),
}


def table(heading):
    section = REFERENCE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    rows = re.findall(r"(?m)^\| `(\w+)` \|(.*)\|$", section)
    return {key: [cell.strip() for cell in cells.split("|")] for key, cells in rows}


@pytest.mark.parametrize("heading", SECTIONS)
def test_the_reference_has_every_key_and_its_default(heading):
    name, model = SECTIONS[heading]
    rows = table(heading)
    assert sorted(rows) == sorted(keys.KEYS[name])
    for key, field in (model.model_fields if model else {}).items():
        default = rows[key][0]
        assert (default == "required") == field.is_required(), key
        if literal := re.fullmatch(r"`([^`]+)`", default):
            typed = literal[1][1:-1].split(", ") if literal[1][0] == "[" else literal[1]
            assert field.metadata[-1].func(typed) == field.default, key
        elif not field.is_required():
            assert field.get_default(call_default_factory=True) in (None, (), {}), key


def test_the_reference_has_every_alias_and_choice():
    rows = table("diffusion")
    aliases = {alias: key for key, cells in rows.items() for alias in re.findall(r"\w+", cells[2])}
    assert aliases == {
        alias: each.name for each in DIFFUSION.declarations for alias in each.aliases
    }
    assert all(f"`{name}`" in rows["method"][1] for name in operations.METHODS)
    assert tuple(re.findall("`(.+?)`", table("output")["format"][1])) == schema.FORMATS


@pytest.mark.parametrize("page", ["configuration.md", "clusters.md"])
def test_the_pages_examples_load(page, read):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    examples = re.findall(r"(?s)```yaml\n(.*?)```", text)
    assert examples
    assert all(read(example).jobs for example in examples)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.name)
def test_the_shipped_examples_load(path, tmp_path):
    (tmp_path / "scans").mkdir()
    (tmp_path / "scans/a.mrc").touch()
    batch = load(shutil.copy(path, tmp_path))
    assert len(batch.jobs) == (2 if path.stem == "batch" else 1)
    assert batch.compute.cluster in ("local", path.stem)
