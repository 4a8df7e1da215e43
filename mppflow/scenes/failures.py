"""Messages that name a file and a cause, and never the secret in a signed URL."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

from mppflow.errors import MppflowError, RunError, SceneError

_QUERY = re.compile(r"\?[^\s'\"=]*=[^\s'\"]*")
_PASSWORD = re.compile(r"(?<=://)[^/\s@]+@")


def without_secrets(text: str) -> str:
    return _PASSWORD.sub("", _QUERY.sub("", text))


def label_of(location: str) -> str:
    """A path or URL as it may be shown."""
    return without_secrets(location.partition("?")[0] if "://" in location else location)


def cause_of(error: BaseException) -> str:
    """The innermost message, on one line: rasterio's own says only that a read failed."""
    while error.__cause__ is not None:
        error = error.__cause__
    return without_secrets(" ".join(str(error).split())).rstrip(".") or type(error).__name__


@contextmanager
def reading(label: str) -> Iterator[None]:
    """Turn whatever a driver, a codec or a server raises into a SceneError."""
    try:
        yield
    except MppflowError:
        raise
    except Exception as error:
        # Not chained, because the original may hold a token and tracebacks end up in logs.
        raise SceneError(
            f"cannot read {label} ({cause_of(error)}): check that it is complete and reachable"
        ) from None


@contextmanager
def failing_to(action: str, remedy: str) -> Iterator[None]:
    """Turn whatever a disk or a store raises into a RunError."""
    try:
        yield
    except MppflowError:
        raise
    except Exception as error:  # the errors of botocore and GDAL share no base with OSError
        raise RunError(f"cannot {action} ({cause_of(error)}): {remedy}") from error


def hide_secrets(record: logging.LogRecord) -> bool:
    """A logging filter."""
    record.msg, record.args = without_secrets(record.getMessage()), None
    return True
