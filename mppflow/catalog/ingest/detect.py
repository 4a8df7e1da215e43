"""Detection in one listed scene, up to a finished part. Nothing here touches the records."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from mppflow.catalog.extent import Box
from mppflow.catalog.ingest.candidates import Candidate, Projection, digest
from mppflow.catalog.ingest.plan import IngestJob
from mppflow.catalog.ingest.settings import IngestSettings
from mppflow.catalog.ingest.signing import Signer
from mppflow.catalog.lonlat import footprint_in_lonlat, rows_in_lonlat
from mppflow.catalog.parts import new_part, write_part
from mppflow.catalog.records import Result
from mppflow.detection.run import detect_in_memory
from mppflow.errors import MppflowError, NoScaleError, SceneError
from mppflow.models.inference import open_scene_for
from mppflow.models.model import Model
from mppflow.scenes.coverage import Coverage, measure_coverage
from mppflow.scenes.georeference import Georeference
from mppflow.scenes.grid import plan_grid
from mppflow.scenes.scene import Scene
from mppflow.shapes import Window
from mppflow.utils.failures import redact, redact_logs, redact_url

if TYPE_CHECKING:
    from mppflow.tables.layer import Layer

log = logging.getLogger(__name__)


def open_candidate(candidate: Candidate, settings: IngestSettings, model: Model) -> Scene:
    """Open a listed scene on the model's grid, or refuse one that has no place on the Earth."""
    urls, options, resolution = candidate.urls, settings.detect, model.settings.resolution
    stated_by_source = {
        "bands": options.bands or candidate.bands,
        "cloud_mask": options.cloud_mask or candidate.cloud_mask,
    }
    opened = partial(
        open_scene_for,
        model,
        urls if len(urls) > 1 else urls[0],
        **options.reading | stated_by_source,
        sign=Signer(settings.signer) if settings.signer else None,
        name=candidate.name,
        datetime=candidate.datetime,
    )
    with suppress(NoScaleError):  # --gsd, its remedy, would not give it a place on the Earth
        if (scene := opened()).grid.crs is not None:
            return scene
    if candidate.projection is None:
        raise SceneError("it has no CRS, and so no place in a catalogue: georeference it")
    stated = _georeference(candidate.projection)
    metres, _ = stated.measure(np.zeros((1, 2)), np.array([[1.0, 0.0]]))
    scene = opened(gsd=float(metres[0]))
    height, width = scene.grid.source_shape
    grid = plan_grid(candidate.name, Window(0, 0, width, height), stated, resolution, None)
    return replace(scene, grid=grid, fingerprint=digest([scene.fingerprint, repr(stated)]))


def _georeference(projection: Projection) -> Georeference:
    try:
        return Georeference(CRS(projection.crs).to_wkt(), Affine(*projection.transform))
    except (CRSError, TypeError):
        raise SceneError(
            f"the item's projection ({projection.crs[:40]}) is unknown: mend it"
        ) from None


SMALL_PIXELS = 2560**2  # of the working grid


@dataclass(frozen=True)
class Attempt:
    """With neither a result nor a failure, the scene was too large for one task."""

    result: Result | None = None
    content: bytes | None = None  # of a new part: a worker may not reach the catalogue
    failure: str | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def failed(cls, error: BaseException) -> "Attempt":
        known = isinstance(error, MppflowError)
        cause = str(error) if known else f"{type(error).__name__}: {error}"
        return cls(failure=" ".join(redact(cause).split()))


class Found(NamedTuple):
    """A finished detection."""

    scene: Scene
    options: dict[str, Any]  # as they are recorded
    coverage: Coverage
    tables: Iterable[pa.Table]


_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Gather what this thread would log about a scene. Nobody reads a worker's log."""
    for name in [
        name for name in [*logging.root.manager.loggerDict] if name.startswith("mppflow.")
    ]:
        logging.getLogger(name).addFilter(_hold)
    held: list[str] = []
    token = _warnings.set(held)
    try:
        yield held
    finally:
        _warnings.reset(token)


def _hold(record: logging.LogRecord) -> bool:
    held = _warnings.get()
    if held is None or record.levelno < logging.WARNING:
        return True
    if record.getMessage() not in held:
        held.append(record.getMessage())
    return False


@dataclass(frozen=True)
class Detector:
    """Detects in listed scenes with one model and one set of options. Workers get a copy."""

    settings: IngestSettings
    model: Model
    version: str  # the model's name in the catalogue
    recorded: dict[str, Any]  # the options as the user gave them
    water: "Layer | None"

    def __call__(self, job: IngestJob) -> Attempt:
        """A worker's task: all of a small scene."""
        redact_logs()
        try:
            with held_warnings() as warnings:
                attempt = self._attempt(job)
            return replace(attempt, warnings=tuple(warnings))
        except Exception as error:
            return Attempt.failed(error)

    def _attempt(self, job: IngestJob) -> Attempt:
        scene, recorded = self.open(job)
        if job.standing and job.standing.was_made_from(scene.fingerprint, scene.datetime):
            update = {"revision": job.candidate.revision, "ceded": {}, "copies": ()}
            return Attempt(job.standing.model_copy(update=update))
        if scene.grid.bounds.width * scene.grid.bounds.height > SMALL_PIXELS:
            return Attempt()
        table = detect_in_memory(scene, self.model, self.settings.detect, self.water_in(scene, job))
        found = Found(scene, recorded, measure_coverage(scene), [table])
        with TemporaryDirectory(prefix="mppflow-") as folder:
            path, part = Path(folder, "part"), new_part(job.candidate.id)
            return Attempt(self.write(job.candidate, found, part, path), path.read_bytes())

    def open(self, job: IngestJob) -> tuple[Scene, dict[str, Any]]:
        """Return the scene, and the options to record with it."""
        if job.candidate.problem:
            raise SceneError(job.candidate.problem)
        scene, old = open_candidate(job.candidate, self.settings, self.model), job.standing
        _footprint(scene)  # a scene without one is refused before any work is spent on it
        if self.settings.redo or not (old and _is_redated_by_name(scene, old)):
            return scene, self.recorded
        # A new date would change its ids, and part it from its neighbours. So it keeps the old
        # one, and the option that gave that, which leaves it out of date for --redo.
        pattern = old.settings.get("date_pattern") if old.time_source == "name" else "none"
        recorded = {name: value for name, value in self.recorded.items() if name != "date_pattern"}
        source: Any = "file" if old.is_time_rough else old.time_source
        scene = replace(scene, datetime=old.datetime, time_source=source)
        return scene, recorded | ({"date_pattern": pattern} if pattern else {})

    def water_in(self, scene: Scene, job: IngestJob) -> shapely.Geometry | None:
        """Return the user's water in a scene's pixels. A scene inland has none, and is no fault."""
        if self.water is None:
            return None
        from mppflow.tables.areas import OutsideAreaError, SwappedAxesError, read_aoi

        try:
            return read_aoi(self.water, scene.grid)
        except SwappedAxesError:
            raise
        except OutsideAreaError as error:
            log.warning("%s is recorded as empty, since %s", job.candidate.source, error)
            return shapely.Polygon()

    def write(self, candidate: Candidate, found: Found, part: str, path: Path) -> Result:
        """Write a scene's part to a local file, and return its result."""
        scene, coverage = found.scene, found.coverage
        footprint, crs = _footprint(scene), scene.grid.crs
        assert crs
        scores: list[float] = []

        def rows() -> Iterator[pa.Table]:
            for table in found.tables:
                scores.append(pc.sum(table["score"]).as_py() or 0)
                yield rows_in_lonlat(table, crs, self.version)

        count, extent = write_part(rows(), path, part)
        clear = footprint_in_lonlat(coverage.clear, crs, scene.grid.resolution)
        urls = tuple(map(redact_url, candidate.urls))
        return Result(
            revision=candidate.revision,
            fingerprint=scene.fingerprint,
            pixels=scene.pixel_digest(),
            datetime=scene.datetime,
            is_time_rough=scene.is_time_rough,
            time_source=scene.time_source,
            crs=_code_of(crs.to_wkt()),
            footprint=shapely.to_wkt(footprint, rounding_precision=8),
            bounds=Box(*footprint.bounds).joined(extent),
            coverage=round(coverage.share, 6),
            cloud=round(coverage.cloud_share, 6),
            clear=None if coverage.share == 1 else shapely.to_wkt(clear, rounding_precision=7),
            model=self.version,
            resolution=scene.grid.resolution,
            settings=found.options,
            part=part,
            found=count,
            mean_score=round(sum(scores) / max(count, 1), 4),
            classes=self.model.settings.classes,
            urls=() if urls == (candidate.source,) else urls,
            bands=candidate.bands,
            projection=candidate.projection,
        )


def _is_redated_by_name(scene: Scene, old: Result) -> bool:
    if scene.datetime == old.datetime or scene.time_source in ("given", "tag"):
        return False
    return "name" in (scene.time_source, old.time_source)


@lru_cache(maxsize=64)
def _code_of(wkt: str) -> str | None:
    authority = CRS(wkt).to_authority("EPSG")
    return authority and ":".join(authority)


def _footprint(scene: Scene) -> shapely.Geometry:
    assert scene.grid.crs
    return footprint_in_lonlat(scene.grid.footprint(), scene.grid.crs, scene.grid.resolution)
