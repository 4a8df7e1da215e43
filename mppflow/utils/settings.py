"""Settings that are checked strictly, and explain what is wrong with them."""

import os
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PositiveInt,
    ValidationError,
    model_validator,
)

from mppflow.errors import SettingsError, suggestion
from mppflow.utils.storage import Location, read_text


def path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def split_list(value: Any, at_spaces: bool = False) -> Any:
    """Split a list that is given as on the command line, "a, b". Other values pass unchanged."""
    if not isinstance(value, str):
        return value
    parts = value.replace(",", " ").split() if at_spaces else map(str.strip, value.split(","))
    return [part for part in parts if part]


def _numbers_in(value: Any) -> Any:
    if isinstance(value, int):
        return (value,)
    try:
        return (
            list(map(int, split_list(value, at_spaces=True))) if isinstance(value, str) else value
        )
    except ValueError:
        raise ValueError(f"give numbers, such as 1,2,3, not {value!r}") from None


Names = Annotated[tuple[str, ...], BeforeValidator(lambda value: split_list(value))]
Bands = Annotated[tuple[PositiveInt, ...], BeforeValidator(_numbers_in)]


def read_toml(location: Location) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(location, SettingsError))
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{location} is not valid TOML: {error}; mend that line") from error


def _in_brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 and "\n" not in text else f"this {type(value).__name__}"


class Settings(BaseModel):
    """A frozen pydantic model that refuses unknown names and suggests the nearest."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_names(cls, values: Any) -> Any:
        for name in values if isinstance(values, Mapping) else ():
            if name not in cls.model_fields:
                raise ValueError(f"unknown setting '{name}': {suggestion(name, cls.model_fields)}")
        return values

    @classmethod
    def checked(cls, values: Mapping[str, Any], origin: object = "") -> Self:
        """Return settings from plain values, or raise SettingsError naming `origin`, their file."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
            if first["type"] not in ("value_error", "missing"):
                cause += f", not {_in_brief(first['input'])}"
            place = ".".join(map(str, first["loc"]))
            parts = (str(origin), place, cause)
            raise SettingsError(": ".join(part for part in parts if part)) from error

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], others: Mapping[str, Any]) -> Self:
        """Return the settings among a function's `locals()`, with its `**others`.

        None stands for a setting's default.
        """
        named = {name: value for name, value in arguments.items() if name in cls.model_fields}
        given = {**others, **named}
        return cls.checked({name: value for name, value in given.items() if value is not None})

    @classmethod
    def read(cls, location: Location) -> Self:
        return cls.checked(read_toml(location), location)
