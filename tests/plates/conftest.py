from tests.jobs.conftest import in_empty_folder  # noqa: F401
