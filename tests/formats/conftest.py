import warnings

import pytest


@pytest.fixture(autouse=True)
def allow_deprecations_in_reference_libraries():
    """These libraries, which make and check the tests' files, lag behind NumPy and Python."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"(mrcfile|nrrd)\.")
        # mrcfile does this to its header, and NumPy's own code gets the blame.
        warnings.filterwarnings("ignore", "Setting the dtype", module=r"numpy\._core\.records")
        yield
