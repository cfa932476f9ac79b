from tests.jobs.conftest import in_empty_folder, scheduler  # noqa: F401
