"""GDAL's open datasets: their settings, a pool for a process's threads, and retries of reads."""

import logging
import os
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar
from urllib.parse import quote, urlsplit

import fsspec
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError
from rasterio.session import AWSSession, DummySession

from mppflow.errors import SceneError
from mppflow.scenes.archives import join_zip, split_zip
from mppflow.utils.failures import cause_of, is_outage, redact_record
from mppflow.utils.s3 import forget_credentials, s3_access, s3_remedy

Signer = Callable[[str], str]  # from a URL to a signed one
Result = TypeVar("Result")

MAX_IDLE = 6
RETRY_SECONDS = (0.0, 0.5, 2.0)  # before each further attempt at a remote read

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
# Faults that a second attempt would only meet again.
_LASTING = re.compile("No such file|does not exist|code: 404|not recognized as|Range downloading")
_REFUSED = re.compile(r"code: 40[013]|(?i:access ?denied|forbidden|expired|signature|access key)")
# GDAL finds a bucket's region among these by itself. GovCloud's are a world apart.
_USUAL_ENDPOINT = re.compile(r"s3(?:\.(?!us-gov|us-iso)[a-z]+-[a-z]+-\d)?\.amazonaws\.com")

_idle: list[tuple[str, str, Any]] = []
_lock = threading.Lock()

for _name in ("rasterio._env", "rasterio._err"):
    logging.getLogger(_name).addFilter(redact_record)


def _close_idle() -> None:
    with _lock:
        while _idle:
            _idle.pop()[2].close()


if hasattr(os, "register_at_fork"):  # a copy of this process would share their places in the files
    os.register_at_fork(before=_close_idle)


@contextmanager
def borrowed(location: str, ticket: str, sign: Signer | None = None) -> Iterator[Any]:
    """Yield an open dataset for this thread alone. A URL is signed each time that it is opened.

    Datasets stay open between reads so that GDAL's block cache serves neighbouring windows. One
    that was opened under another `ticket` may be stale, and is closed.
    """
    dataset = _take(location, ticket)
    address = signed(location, sign) if dataset is None else location
    with _environment(address):
        if dataset is None:
            with _lock, warnings.catch_warnings():
                warnings.simplefilter("ignore", NotGeoreferencedWarning)
                dataset = _open(address)
        try:
            yield dataset
        except BaseException:
            dataset.close()
            raise
        with _lock:
            _idle.append((location, ticket, dataset))
            while len(_idle) > MAX_IDLE:
                _idle.pop(0)[2].close()


def _open(address: str) -> Any:
    try:
        return rasterio.open(_gdal_path(address))
    except RasterioIOError:
        # GDAL says that a member does not exist whenever it cannot reach the archive.
        if "://" in address and (zipped := split_zip(address)) and zipped[1]:
            try:
                rasterio.open(_gdal_path(zipped[0])).close()
            except RasterioIOError as error:
                if is_outage(cause := cause_of(error)) or is_refusal(cause):
                    raise error from None
        raise


def with_retries(
    location: str, attempt: Callable[[], Result], fault: type[Exception] = RasterioIOError
) -> Result:
    """Call `attempt`, and for a remote file again after a failure, with the file opened anew.

    GDAL keeps the keys and the signature that it had at opening, and does not resume a response
    that was cut short. A refusal gets one more attempt, with fresh keys; other faults get three.
    """
    refusals = 0
    for seconds in RETRY_SECONDS if "://" in location else ():
        try:
            return attempt()
        except fault as error:
            is_refused = is_refusal(cause := cause_of(error))
            refusals += is_refused
            if refusals > 1 or (not is_refused and _LASTING.search(cause)):
                raise
        _take(location, ticket="")  # closes those that are idle, which hold the same keys
        if location.startswith("s3://"):
            forget_credentials()
        time.sleep(seconds)
    return attempt()


def refusal(label: str, cause: str) -> SceneError:
    """Return the error for a server's refusal, with what to try."""
    is_s3 = label.startswith("s3://")
    remedy = s3_remedy(is_source=True) if is_s3 else "check its address, or sign it anew"
    return SceneError(f"cannot read {label} ({cause}): {remedy}")


def is_refusal(cause: str) -> bool:
    """Tell whether an error's message means that a server refused the keys or the signature."""
    return _REFUSED.search(cause) is not None


def signed(location: str, sign: Signer | None) -> str:
    """Return a remote location signed, and any other as it is."""
    if sign is None or "://" not in location:
        return location
    if location.startswith(prefix := "/vsicurl_streaming/"):
        return prefix + sign(location.removeprefix(prefix))
    zipped = split_zip(location)
    return join_zip(sign(zipped[0]), zipped[1]) if zipped and zipped[1] else sign(location)


def _take(location: str, ticket: str) -> Any:
    with _lock:
        for entry in [entry for entry in reversed(_idle) if entry[0] == location]:
            _idle.remove(entry)
            if entry[1] == ticket:
                return entry[2]
            entry[2].close()
    return None


def _gdal_path(location: str) -> str:
    if (zipped := split_zip(location)) and zipped[1]:
        archive = _gdal_path(zipped[0])
        if archive.startswith("/vsicurl/") and "?" in archive:  # or it would skip world files
            archive = f"/vsicurl?url={quote(zipped[0], safe='')}"
        return f"/vsizip/{{{archive}}}/{zipped[1]}"
    # rasterio would take a "!" or a ";" in a URL or a name for syntax.
    if location.startswith(("http://", "https://")):
        return f"/vsicurl/{location}"
    return f"/vsis3/{location[5:]}" if location.startswith("s3://") else location


def _environment(location: str) -> rasterio.Env:
    # Given no session, rasterio builds one of boto's for each read if AWS keys are set.
    settings, session = dict(_SETTINGS), DummySession()
    if "://" in location and not split_zip(location):
        # A prefix may hold millions of keys, and a signature does not extend to sidecar files.
        settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR" if "?" in location else "TRUE"
    certificates = {}
    if location.startswith("s3://"):
        access = s3_access(is_source=True)
        session = AWSSession(
            access.session, aws_unsigned=access.is_unsigned, requester_pays=access.requester_pays
        )
        options = fsspec.config.conf.get("s3", {})
        client = options.get("client_kwargs", {})
        stated = options.get("endpoint_url") or client.get("endpoint_url")
        settings |= endpoint_settings(stated or _endpoint_of(access.session))
        certificates = _certificate_settings(access.session, client.get("verify"))
    wanted = {name: value for name, value in settings.items() if name not in os.environ}
    # rasterio itself puts a bundle in the environment, which must not beat the one for S3.
    return rasterio.Env(session=session, **wanted, **certificates)


@lru_cache(maxsize=2)
def _endpoint_of(session: Any) -> str:
    """Return the endpoint that boto takes from its variables, its profile and its region."""
    with _lock:  # a session's clients cannot be made in two threads at once
        url = session.client("s3").meta.endpoint_url
    return url.replace("aws-global", "us-east-1")  # boto's own name for that region, in no DNS


def endpoint_settings(url: str) -> dict[str, str]:
    """Return an S3 endpoint in GDAL's terms, since GDAL before 3.11 reads none of boto's."""
    endpoint = urlsplit(url)
    if _USUAL_ENDPOINT.fullmatch(endpoint.netloc):
        return {}
    # FIPS and accelerated endpoints serve a bucket only as a host name.
    by_host = re.fullmatch(r"s3-(?:fips|accelerate)\..*amazonaws\.com", endpoint.netloc)
    return {
        "AWS_S3_ENDPOINT": endpoint.netloc + endpoint.path.rstrip("/"),
        "AWS_HTTPS": "YES" if endpoint.scheme == "https" else "NO",
        "AWS_VIRTUAL_HOSTING": "TRUE" if by_host else "FALSE",
    }


def _certificate_settings(session: Any, verify: str | bool | None) -> dict[str, str]:
    """Return the certificates that boto trusts, in GDAL's terms. `verify` is boto's argument."""
    if verify is False:
        return {"GDAL_HTTP_UNSAFESSL": "YES"}
    if not isinstance(verify, str):
        bundle = session._session.get_config_variable("ca_bundle")  # or AWS_CA_BUNDLE
        verify = bundle or os.environ.get("REQUESTS_CA_BUNDLE")
    return {"GDAL_CURL_CA_BUNDLE": verify} if verify else {}
