import os
from pathlib import Path

import pytest

import polylin
from tests.stack import Stack


@pytest.fixture(scope="session")
def data():
    """The folder of public matrices, tables and graphs; see docs/development.md."""
    folder = os.environ.get("POLYLIN_TEST_DATA")
    if not folder:
        pytest.skip("POLYLIN_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def cluster():
    """Eight real workers, shared by the tests that leave them as they found them."""
    with polylin.local(workers=8) as shared:
        yield shared


@pytest.fixture
def stack(tmp_path):
    """Services that the test starts, breaks and restarts as it likes."""
    with Stack(tmp_path) as services:
        yield services


@pytest.fixture
def env(cluster):
    return {"POLYLIN_MASTER": cluster.address, "POLYLIN_TOKEN": cluster.token}
