"""Signing URLs, and keeping the tokens out of everything that is shown or stored."""

import importlib
import logging
import re
import traceback
from collections.abc import Callable
from typing import Any

from mppflow.errors import SceneError, SettingsError

Signer = Callable[[str], str]

_PASSWORD = re.compile(r"(?<=://)[^/@\s]+@")
# GDAL also quotes a URL's last part alone, so any ?name=value is taken for a token.
_QUERY = re.compile(r"\?[\w.%-]+=[^\s'\"<>]*[^\s'\"<>.,:;)]")
_BARE_QUERY = re.compile(r"(://[^\s?]+)\?[^\s'\"<>]*[^\s'\"<>.,:;)]")


def without_tokens(text: str) -> str:
    """A URL or a message, less the query strings and passwords of any URLs in it."""
    return _BARE_QUERY.sub(r"\1", _QUERY.sub("", _PASSWORD.sub("", text)))


def load_signer(name: str) -> Signer:
    module, _, function = name.partition(":")
    try:
        signer = getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise SettingsError(
            f"cannot load the signer '{name}' ({error}): give module:function, "
            "installed wherever workers run"
        ) from error
    if not callable(signer):
        raise SettingsError(f"the signer '{name}' is not a function: give module:function")
    return signer


def signed(url: str, signer: str | None) -> str:
    if signer is None:
        return url
    sign = load_signer(signer)
    try:
        return str(sign(url))
    except Exception as error:
        # Its message is left out, as it may quote a key.
        raise SceneError(
            f"the signer '{signer}' failed with {type(error).__name__}: check its credentials"
        ) from None


class _Redacting:
    def __init__(self, make_record: Callable[..., logging.LogRecord]) -> None:
        self._make_record = make_record

    def __call__(self, *arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = self._make_record(*arguments, **keywords)
        try:
            message = record.getMessage()
        except (TypeError, ValueError):
            return record
        if record.exc_info and record.exc_info[0]:
            trace = "".join(traceback.format_exception(*record.exc_info))
            if without_tokens(trace) != trace:
                message, record.exc_info = f"{message}\n{trace}", None
                record.msg, record.args = message, ()
        if (clean := without_tokens(message)) != message:
            record.msg, record.args = clean, ()
        return record


def keep_tokens_out_of_logs() -> None:
    """For this process. GDAL, urllib3 and dask all quote URLs when they log a failure."""
    if not isinstance(logging.getLogRecordFactory(), _Redacting):
        logging.setLogRecordFactory(_Redacting(logging.getLogRecordFactory()))
