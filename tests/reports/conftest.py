import pytest


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def without_charts(monkeypatch):
    """Drawing them takes most of a small report's time."""
    monkeypatch.setattr("bigdiffuse.pictures.charts.svg_of", lambda draw: b"")
