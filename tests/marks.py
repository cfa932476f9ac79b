import pytest


def slow(*values):
    """A case of a parametrised test that runs with the slow tests."""
    return pytest.param(*values, marks=pytest.mark.slow)
