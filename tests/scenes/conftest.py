import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

_MOTO = """
import sys
from moto.server import ThreadedMotoServer
server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
server.start()
print(server.get_host_and_port()[1], flush=True)
sys.stdin.read()
"""


@contextmanager
def _serving(*arguments):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, *arguments], **pipes) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


@pytest.fixture(scope="session")
def _web_root(tmp_path_factory):
    with _serving(
        Path(__file__).with_name("file_server.py"), tmp_path_factory.getbasetemp()
    ) as url:
        yield url


@pytest.fixture
def web(_web_root, tmp_path):
    """web(name) is the URL of a file in tmp_path."""
    return lambda name, mode="ranges": f"{_web_root}/{mode}/{tmp_path.name}/{name}"


@pytest.fixture(scope="session")
def _moto():
    with _serving("-c", _MOTO) as url:
        yield url


@pytest.fixture
def s3_endpoint(_moto, monkeypatch):
    """In another process: rasterio holds the GIL for some requests, so a thread cannot answer."""
    from s3fs import S3FileSystem

    monkeypatch.setenv("AWS_ENDPOINT_URL", _moto)
    S3FileSystem.clear_instance_cache()
    yield _moto
    S3FileSystem.clear_instance_cache()
