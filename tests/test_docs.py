"""The manual's examples run, and its links lead somewhere."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest
import tifffile
from ruamel.yaml import YAML

import bigdiffuse
from bigdiffuse.cli.main import main
from bigdiffuse.config import load
from tests.jobs.support import noisy, read

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES += [ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"]
WITH_DOCTESTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "bigdiffuse").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def examples(language):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(fenced(page, language))
    ]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("text", examples("python"))
def test_python_examples_run(text):
    exec(compile(text, "example", "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("text", [e for e in examples("yaml") if e.values[0].startswith("input:")])
def test_configurations_load(text):
    Path("job.yaml").write_text(text)
    assert load("job.yaml").jobs


@pytest.mark.parametrize("module", WITH_DOCTESTS)
def test_docstring_examples_hold(module):
    module = importlib.import_module(module)
    failed, attempted = doctest.testmod(module)
    assert attempted == Path(module.__file__).read_text("utf-8").count(">>> ")
    assert not failed


def test_the_citation_and_the_changelog_name_this_version():
    assert YAML().load(ROOT / "CITATION.cff")["version"] == bigdiffuse.__version__
    assert f"\n## {bigdiffuse.__version__}" in (ROOT / "CHANGELOG.md").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readmes_way_from_a_tiff_stack_to_ome_zarr(capsys):
    tifffile.imwrite("stack.tif", values := noisy((24, 48, 48)))
    (commands,) = (text for text in fenced(PAGES[0], "sh") if "stack.tif" in text)
    for line in re.findall(r"^bigdiffuse (.*)", commands, re.M):
        words, _, file = line.partition("#")[0].partition(" > ")
        assert main(shlex.split(words)) == 0
        printed = capsys.readouterr().out
        if file:
            Path(file.strip()).write_text(printed)
    assert read("smooth.ome.zarr/0").std() < values.std()
