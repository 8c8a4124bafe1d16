import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public matrices, tables and graphs; see docs/development.md."""
    folder = os.environ.get("POLYLIN_TEST_DATA")
    if not folder:
        pytest.skip("POLYLIN_TEST_DATA is not set")
    return Path(folder)
