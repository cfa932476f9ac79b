import pytest

from bigdiffuse.config import load
from bigdiffuse.errors import InputError


@pytest.fixture
def folder(tmp_path):
    place = tmp_path.resolve() / "donn\u00e9es [1] {x}"
    place.mkdir()
    return place


@pytest.fixture
def read(folder):
    def read(text, *overrides):
        (folder / "job.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load(folder / "job.yaml", overrides)

    return read


@pytest.fixture
def refusal(read):
    def refusal(text, *overrides):
        with pytest.raises(InputError) as caught:
            read(text, *overrides)
        return str(caught.value)

    return refusal
