"""The file that `mppflow serve` reads."""

import calendar
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self
from zoneinfo import available_timezones

from prefect.schedules import Cron, Schedule
from pydantic import Field, field_validator, model_validator

from mppflow.catalog.ingest.settings import IngestSettings
from mppflow.errors import SettingsError
from mppflow.flows.servers import KEEP_DAYS
from mppflow.flows.tokens import FROM_ENVIRONMENT
from mppflow.models.model import built_in_models
from mppflow.training.relearn.settings import RelearnSettings
from mppflow.utils.settings import Settings, read_toml
from mppflow.utils.storage import is_remote

FORMAT = 1
LEAP_YEAR = 2024


class _Server(Settings):
    port: int = Field(default=4200, ge=0, le=65535)  # 0: any free one
    folder: str | None = None
    keep_days: float = Field(default=KEEP_DAYS, ge=0.1)  # of runs, with their logs and artifacts


class _File(Settings):
    format: Literal[1] = 1
    catalog: str = Field(min_length=1)
    timezone: str = "UTC"
    workers: int | None = Field(None, ge=0)
    scheduler: str | None = None
    server: _Server = _Server()
    ingest: dict[str, dict[str, Any]] = Field(default_factory=dict)
    relearn: dict[str, Any] | None = None

    @field_validator("timezone")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if name != "UTC" and name not in available_timezones():
            raise ValueError(f"'{name}' is unknown: give a name such as Europe/Paris")
        return name

    @field_validator("ingest", mode="before")
    @classmethod
    def _name_a_lone_source(cls, table: Any) -> Any:
        is_lone = isinstance(table, dict) and not all(isinstance(v, dict) for v in table.values())
        return {"scenes": table} if is_lone else table

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.workers is not None and self.scheduler:
            raise ValueError("'workers' starts a cluster and 'scheduler' uses one: keep one")
        if not self.ingest and self.relearn is None:
            raise ValueError("nothing is scheduled: add [ingest.NAME] or [relearn]")
        return self


class _Ingest(IngestSettings):
    cron: str


class _Relearn(RelearnSettings):
    cron: str


@dataclass(frozen=True)
class Scheduled:
    """One section of the file, as a deployment."""

    name: str  # of its deployment
    schedule: Schedule
    parameters: dict[str, Any]  # of its flow


@dataclass(frozen=True)
class Config:
    """A checked serve file."""

    ingestions: tuple[Scheduled, ...]
    relearning: Scheduled | None
    port: int
    server_folder: Path
    keep_days: float


def read_config(location: str) -> Config:
    """Read and check a whole serve file. Paths in it are relative to the file."""
    values, path = read_toml(location), Path(location).absolute()
    if isinstance(found := values.get("format"), int) and found > FORMAT:
        raise SettingsError(f"{location} has format {found}, newer than {FORMAT}: upgrade mppflow")
    file = _File.checked(values, location)

    def placed(place: str) -> str:
        if is_remote(place) or place.startswith(("file:", FROM_ENVIRONMENT)):
            return place
        return os.path.join(path.parent, os.path.expanduser(place))

    def scheduled(kind: type[_Ingest | _Relearn], title: str, table: dict[str, Any]) -> Scheduled:
        origin = f"{location}: [{title}]"
        settings = kind.checked({"catalog": file.catalog, **table}, origin)
        options = settings.model_dump(mode="json", exclude_unset=True, exclude={"cron"})
        places = [key for key in ("source", "data", "catalog") if key in options]
        parameters: dict[str, Any] = {key: placed(options.pop(key)) for key in places}
        model = options.get("model")
        if model and model not in built_in_models() and os.path.exists(placed(model)):
            options["model"] = placed(model)
        for polygons in "area", "water":
            if options.get(polygons) and isinstance(options[polygons], str):
                options[polygons] = placed(options[polygons])
        if kind is _Relearn:
            parameters.setdefault("data", None)  # the catalogue's reviewed cells
        else:
            parameters |= {"workers": file.workers, "scheduler": file.scheduler}
        name = re.sub(r"[^\w.-]+", "-", "-".join([path.stem, *title.split(".", 1)[1:]]))
        schedule = _schedule(settings.cron, file.timezone, origin)
        return Scheduled(name, schedule, parameters | {"options": options})

    ingestions = [scheduled(_Ingest, f"ingest.{key}", table) for key, table in file.ingest.items()]
    if len({ingestion.name for ingestion in ingestions}) < len(ingestions):
        raise SettingsError(f"{location}: two sources differ only in punctuation: rename one")
    return Config(
        tuple(ingestions),
        None if file.relearn is None else scheduled(_Relearn, "relearn", file.relearn),
        file.server.port,
        Path(placed(file.server.folder or f".{path.stem}.prefect")),
        file.server.keep_days,
    )


def _schedule(cron: str, timezone: str, origin: str) -> Schedule:
    try:
        schedule = Cron(cron, timezone=timezone)
    except ValueError as error:
        raise SettingsError(
            f"{origin}: '{cron}' is no cron schedule: give minute, hour, day, month and weekday, "
            "as in '*/10 * * * *'"
        ) from error
    if _names_no_day(cron):
        raise SettingsError(f"{origin}: '{cron}' never falls due: check its day and month")
    return schedule


def _names_no_day(cron: str) -> bool:
    """Tell a date such as the 31st of February, which Prefect's own check lets pass."""
    day, month, weekday = [*cron.split(), "", "", "", ""][2:5]
    is_one_date = day.isdecimal() and month.isdecimal() and weekday == "*"
    return is_one_date and int(day) > calendar.monthrange(LEAP_YEAR, int(month))[1]
