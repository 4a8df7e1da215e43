"""A box and a period, as both a query and a STAC search take them."""

import datetime as dt
import re
from typing import Any, Self

from pydantic import ValidationInfo, field_validator, model_validator

from mppflow.catalog.boxes import Box
from mppflow.settings import Settings

_INSTANT = dt.timedelta(microseconds=1)


class Extent(Settings):
    """Both ends of the period belong to it. A date stands for its whole day, in UTC."""

    bbox: Box | None = None
    start: dt.datetime | None = None
    end: dt.datetime | None = None

    @field_validator("bbox", mode="before")
    @classmethod
    def _read_box(cls, value: Any) -> Box | None:
        if value is None:
            return None
        words = re.split(r"[,\s]+", value.strip("[]() ")) if isinstance(value, str) else value
        try:
            west, south, east, north = map(float, words)
        except (TypeError, ValueError):
            raise ValueError(f"give four numbers, west,south,east,north, not {value!r}") from None
        return Box.checked(west, south, east, north)

    @field_validator("start", "end", mode="before")
    @classmethod
    def _read_time(cls, value: Any, field: ValidationInfo) -> dt.datetime | None:
        if value is None:
            return None
        try:
            first, last = _span(str(value).strip().upper())
        except (ValueError, OverflowError):
            raise ValueError(
                f"'{value}' is not a date or time: write 2024-05-17 or 2024-05-17T10:30Z"
            ) from None
        return first if field.field_name == "start" else last

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError("the start lies after the end: swap them")
        return self

    def covers(self, time: dt.datetime | None) -> bool:
        """What has no time lies in no period."""
        if time is None:
            return not (self.start or self.end)
        return (self.start or time) <= time <= (self.end or time)


def _span(text: str) -> tuple[dt.datetime, dt.datetime]:
    """The first and last instants of a year, a month, a day or a moment."""
    if re.fullmatch(r"\d{4}", text):
        first = dt.datetime(int(text), 1, 1, tzinfo=dt.UTC)
        return first, first.replace(year=first.year + 1) - _INSTANT
    if re.fullmatch(r"\d{4}-\d\d", text):
        first = dt.datetime(int(text[:4]), int(text[5:]), 1, tzinfo=dt.UTC)
        return first, (first + dt.timedelta(days=31)).replace(day=1) - _INSTANT
    first = dt.datetime.fromisoformat(text)
    first = first.astimezone(dt.UTC) if first.tzinfo else first.replace(tzinfo=dt.UTC)
    is_day = len(text) <= len("2024-05-17")
    return first, first + dt.timedelta(days=1) - _INSTANT if is_day else first
