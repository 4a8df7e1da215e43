"""When a scene was taken, from its tags."""

import re
from datetime import UTC, datetime

# Best first. The last often records when the file was written, so any other tag wins.
_TAGS = (
    "acquisitiondatetime",
    "acquisitiontime",
    "acquisitiondate",
    "acquired",
    "datetime",
    "time",
    "sensingtime",
    "productstarttime",
    "startdatetime",
    "nitfidatim",
    "exifdatetimeoriginal",
    "tifftagdatetime",
)


def acquisition_time(tags: dict[str, str]) -> datetime | None:
    known = {re.sub(r"[\W_]", "", key.lower()): value for key, value in tags.items()}
    return next((time for tag in _TAGS if (time := parse_time(known.get(tag, "")))), None)


def parse_time(text: str) -> datetime | None:
    """ISO 8601, or the forms of TIFF and NITF."""
    text = re.sub(r"^(\d{4})[:/](\d\d)[:/]", r"\1-\2-", text.strip())
    text = re.sub(r"^(\d{8})(\d{6})$", r"\1T\2", text).removesuffix(" UTC")
    try:
        return in_utc(datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        return None


def in_utc(time: datetime) -> datetime:
    """A time without a zone is taken to be in UTC."""
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
