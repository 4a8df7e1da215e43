"""The one place where users' text files are decoded."""

import codecs

from mppflow.errors import MppflowError
from mppflow.storage import Location, read_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(location: Location, failure: type[MppflowError]) -> str:
    """UTF-8, UTF-16 or UTF-32 text, with any kind of line end turned into a line feed."""
    try:
        content = read_bytes(location)
    except OSError as error:
        cause = error.strerror or type(error).__name__
        raise failure(f"cannot read {location} ({cause}): check the path") from error
    try:
        text = content.decode(_encoding_of(content))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise failure(f"{location}, line {line}, is not Unicode text: save it as UTF-8") from error
    if "\0" in text:
        line = text.partition("\0")[0].count("\n") + 1
        raise failure(f"{location}, line {line}, holds a zero byte: save it again as plain text")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark shows as a zero beside the first, ASCII, character.
    if content[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if content[:1] == b"\0" else "utf-8-sig"
