from pathlib import Path

import pytest
from loopback import serving


@pytest.fixture(scope="session")
def _web_root(tmp_path_factory):
    with serving(Path(__file__).with_name("file_server.py"), tmp_path_factory.getbasetemp()) as url:
        yield url


@pytest.fixture
def web(_web_root, tmp_path):
    """web(name) is the URL of a file in tmp_path."""
    return lambda name, mode="ranges": f"{_web_root}/{mode}/{tmp_path.name}/{name}"
