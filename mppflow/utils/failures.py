"""Messages that name a file and a cause, and never the secret in a signed URL."""

import logging
import os
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from mppflow.errors import MppflowError, RunError, SceneError

_PASSWORD = re.compile(r"(?<=://)[^/\s]+@")
_TOKEN = r"[^\s'\"<>]*[^\s'\"<>.,:;)]"  # the punctuation of the sentence round it stays
_QUERY = re.compile(rf"(://[^\s?]+)\?{_TOKEN}")
# GDAL also quotes a URL's last part alone: as name?key=value, or as name.suffix?token.
_SUFFIX = (
    r"\.(?i:tiff?|jp2|png|jpe?g|vrt|zarr|img|ni?tf|mbtiles|webp|zip"  # images
    r"|xml|msk|ovr|prj|tfw|gml"  # files beside them
    r"|(?:geo)?json|parquet|gpkg|fgb|shp|km[lz]|csv|txt|toml)"
)
_LONE_QUERY = re.compile(rf"\?[^\s'\"=?]*=(?:{_TOKEN})?|({_SUFFIX})\?{_TOKEN}")

# The words of the system, GDAL, curl, botocore, aiohttp and our own signer. Each is a phrase or
# stands before a status, so that a file's name is unlikely to hold it.
_OUTAGE = re.compile(
    "|".join(
        (
            r"(?:code|status|HTTP(?: error)?)[ :=]{1,3}(?:401|403|407|408|429|5\d\d)\b",
            r"\b(?:401|403|407|408|429|5\d\d), message=",
            r"Access ?Denied|\(Forbidden\)|: Forbidden|Permission denied|Operation not permitted",
            r"ExpiredToken|token has expired|InvalidToken|token is malformed|InvalidAccessKeyId",
            r"Access Key Id|SignatureDoesNotMatch|request signature|RequestTimeTooSkewed",
            r"\b(?:locate|retrieving|valid|its|the|AWS) credentials|the signer '",
            r"SlowDown|reduce your request rate|Service ?Unavailable|InternalError",
            r"CURL error|(?:not|n't|failed to) (?:connect|resolve)",
            r"Connect call failed|timed out|timeout on|TimeoutError",
            r"Connection (?:refused|reset|aborted|was closed)|Server disconnected|Empty reply",
            r"transfer closed|Recv failure|Operation too slow|no complete answer",
            r"Network is |No route to host",
            r"Host is down|Name or service not known|in name resolution|SSL |certificate verify",
            r"No space left|quota exceeded|Input/output error|Read-only file system",
            r"Stale (?:NFS )?file handle|endpoint is not connected|Too many open files",
        )
    ),
    re.IGNORECASE,
)


def redact(text: str) -> str:
    """Return a message without the query strings and passwords of the URLs in it."""
    return _LONE_QUERY.sub(r"\1", _QUERY.sub(r"\1", _PASSWORD.sub("", text)))


def redact_url(location: str) -> str:
    """Return a path or URL as it may be shown or stored."""
    return redact(location.partition("?")[0] if "://" in location else location)


def cause_of(error: BaseException) -> str:
    """Return the innermost message, on one line: rasterio's own says only that a read failed."""
    while error.__cause__ is not None:
        error = error.__cause__
    return redact(" ".join(str(error).split())).rstrip(".") or type(error).__name__


@contextmanager
def failing_to(action: str, remedy: str, failure: type[MppflowError] = RunError) -> Iterator[None]:
    """Turn whatever a disk, a driver or a server raises into "cannot ACTION (cause): REMEDY"."""
    try:
        yield
    except MppflowError:
        raise
    except Exception as error:  # the errors of botocore and GDAL share no base with OSError
        # The original may hold a token, and tracebacks end up in logs.
        shown = error if os.environ.get("MPPFLOW_TRACEBACK") and not _has_secret(error) else None
        raise failure(f"cannot {redact(action)} ({cause_of(error)}): {remedy}") from shown


def reading(label: str) -> AbstractContextManager[None]:
    """Turn any failure to read an image into a SceneError."""
    return failing_to(f"read {label}", "check that it is complete and reachable", SceneError)


def writing_results(*locations: str) -> AbstractContextManager[None]:
    """Turn any failure to write the outputs of a run that can resume into a RunError."""
    remedy = "make room or restore access, and run again; finished work is kept"
    return failing_to(f"write {' or '.join(map(redact_url, locations))}", remedy)


def is_s3_error(error: BaseException) -> bool:
    """Tell botocore's errors, without importing it."""
    return type(error).__module__.startswith(("botocore", "aiobotocore"))


def is_outage(cause: str) -> bool:
    """Tell whether a failure's message blames credentials, rights, the network or a disk.

    It goes by the text, since GDAL raises one kind of error for everything.
    """
    return bool(_OUTAGE.search(cause))


def _has_secret(error: BaseException) -> bool:
    trace = "".join(traceback.format_exception(error))
    return redact(trace) != trace


def redact_record(record: logging.LogRecord) -> bool:
    """Redact a log record's message and traceback in place. It serves as a logging filter."""
    try:
        message = record.getMessage()
    except (TypeError, ValueError):
        return True
    if record.exc_info and (error := record.exc_info[1]) and _has_secret(error):
        message = "\n".join([message, "".join(traceback.format_exception(error))])
        record.exc_info = None
    if (clean := redact(message)) != message:
        record.msg, record.args = clean, ()
    return True


class _RedactingFactory:
    def __init__(self, make_record: Callable[..., logging.LogRecord]) -> None:
        self._make_record = make_record

    def __call__(self, *arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = self._make_record(*arguments, **keywords)
        redact_record(record)
        return record


def redact_logs() -> None:
    """Redact all that this process logs: GDAL, urllib3 and dask quote URLs when they fail."""
    if not isinstance(logging.getLogRecordFactory(), _RedactingFactory):
        logging.setLogRecordFactory(_RedactingFactory(logging.getLogRecordFactory()))
