"""GDAL's settings, and a few open datasets shared by the threads of a process."""

import logging
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any
from urllib.parse import urlsplit

import fsspec
import rasterio
from rasterio.errors import NotGeoreferencedWarning
from rasterio.session import AWSSession, DummySession

from mppflow.errors import SettingsError
from mppflow.scenes.failures import hide_secrets

MAX_IDLE = 6

_SETTINGS = {
    "GDAL_CACHEMAX": 256 * 2**20,  # the default grows with the machine, not with the worker
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that path does not notice a truncated file
    "GDAL_HTTP_CONNECTTIMEOUT": "10",
    "GDAL_HTTP_LOW_SPEED_TIME": "30",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_MAX_RETRY": "3",
    "GDAL_HTTP_RETRY_DELAY": "0.5",
    "CPL_VSIL_CURL_NON_CACHED": "/vsi",  # forget a remote file once it is closed: it may change
}

_idle: list[tuple[str, str, Any]] = []
_lock = threading.Lock()

for _name in ("rasterio._env", "rasterio._err"):
    logging.getLogger(_name).addFilter(hide_secrets)


@contextmanager
def borrowed(location: str, ticket: str) -> Iterator[Any]:
    """A dataset for this thread alone. One opened under another ticket may be stale, and is closed.

    Datasets stay open between reads so that GDAL's block cache serves neighbouring windows.
    """
    with _environment(location):
        dataset = _take(location, ticket)
        if dataset is None:
            with _lock, warnings.catch_warnings():
                warnings.simplefilter("ignore", NotGeoreferencedWarning)
                dataset = rasterio.open(_gdal_path(location))
        try:
            yield dataset
        except BaseException:
            dataset.close()
            raise
        with _lock:
            _idle.append((location, ticket, dataset))
            while len(_idle) > MAX_IDLE:
                _idle.pop(0)[2].close()


def _take(location: str, ticket: str) -> Any:
    with _lock:
        for entry in [entry for entry in reversed(_idle) if entry[0] == location]:
            _idle.remove(entry)
            if entry[1] == ticket:
                return entry[2]
            entry[2].close()
    return None


def _gdal_path(location: str) -> str:
    # rasterio would take a "!" or a ";" in a URL or a name for syntax.
    if location.startswith(("http://", "https://")):
        return f"/vsicurl/{location}"
    return f"/vsis3/{location[5:]}" if location.startswith("s3://") else location


def _environment(location: str) -> rasterio.Env:
    # Given no session, rasterio builds one of boto's for each read if AWS keys are set.
    settings, session = dict(_SETTINGS), DummySession()
    if "://" in location:
        # A prefix may hold millions of keys, and a signature does not extend to sidecar files.
        settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR" if "?" in location else "TRUE"
    if location.startswith("s3://"):
        variables = tuple(item for item in os.environ.items() if item[0].startswith("AWS_"))
        session, endpoint = _s3(variables)
        settings |= endpoint
    wanted = {name: value for name, value in settings.items() if name not in os.environ}
    return rasterio.Env(session=session, **wanted)


@lru_cache(maxsize=2)
def _s3(variables: tuple[tuple[str, str], ...]) -> tuple[AWSSession, dict[str, str]]:
    """The credentials and the endpoint that s3fs uses, in GDAL's terms."""
    try:
        import boto3
    except ImportError as error:
        raise SettingsError("s3:// locations cannot be reached: pip install s3fs boto3") from error

    options = fsspec.config.conf.get("s3", {})
    boto = boto3.Session(
        options.get("key"),
        options.get("secret"),
        options.get("token"),
        profile_name=options.get("profile"),
    )
    unsigned = (
        str(options.get("anon")).lower() == "true"
        or dict(variables).get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1")
        or boto.get_credentials() is None
    )
    stated = options.get("endpoint_url") or options.get("client_kwargs", {}).get("endpoint_url")
    endpoint = urlsplit(stated or boto.client("s3").meta.endpoint_url)
    settings = {"AWS_NO_SIGN_REQUEST": "YES"} if unsigned else {}
    if not endpoint.netloc.endswith(".amazonaws.com"):
        settings |= {
            "AWS_S3_ENDPOINT": endpoint.netloc + endpoint.path.rstrip("/"),
            "AWS_HTTPS": "YES" if endpoint.scheme == "https" else "NO",
            "AWS_VIRTUAL_HOSTING": "FALSE",
        }
    return AWSSession(boto, aws_unsigned=unsigned), settings
