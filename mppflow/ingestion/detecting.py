"""One scene, from a job to a finished part. Nothing here touches the catalogue's records."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import shapely

from mppflow.catalog.boxes import Box
from mppflow.catalog.entering import footprint_in_lonlat, rows_in_lonlat
from mppflow.catalog.parts import new_part, write_part
from mppflow.catalog.records import Result
from mppflow.errors import MppflowError, SceneError
from mppflow.ingestion.candidates import Candidate
from mppflow.ingestion.opening import open_candidate
from mppflow.ingestion.planning import Job
from mppflow.ingestion.settings import IngestSettings
from mppflow.ingestion.tokens import keep_tokens_out_of_logs, without_tokens
from mppflow.models.model import Model
from mppflow.pipeline.in_memory import detect_here
from mppflow.scenes.scene import Scene

SMALL_PIXELS = 2560**2  # of the working grid


@dataclass(frozen=True)
class Attempt:
    """With neither a result nor a failure, the scene was too large for one task."""

    result: Result | None = None
    content: bytes | None = None  # of a new part: a worker may not reach the catalogue
    failure: str | None = None

    @classmethod
    def failed(cls, error: BaseException) -> "Attempt":
        known = isinstance(error, MppflowError)
        cause = str(error) if known else f"{type(error).__name__}: {error}"
        return cls(failure=" ".join(without_tokens(cause).split()))


@dataclass(frozen=True)
class Detector:
    settings: IngestSettings
    model: Model
    version: str  # the model's name in the catalogue

    def __call__(self, job: Job) -> Attempt:
        """A worker's task: all of a small scene."""
        keep_tokens_out_of_logs()
        try:
            scene = self.open(job.candidate)
            if job.standing and job.standing.was_made_from(scene.fingerprint, scene.datetime):
                update = {"revision": job.candidate.revision, "ceded": {}}
                return Attempt(job.standing.model_copy(update=update))
            if scene.grid.bounds.width * scene.grid.bounds.height > SMALL_PIXELS:
                return Attempt()
            table = detect_here(scene, self.model, self.settings.detect)
            with TemporaryDirectory(prefix="mppflow-") as folder:
                path, part = Path(folder, "part"), new_part(job.candidate.id)
                result = self.write(job.candidate, scene, [table], part, path)
                return Attempt(result, path.read_bytes())
        except Exception as error:
            return Attempt.failed(error)

    def open(self, candidate: Candidate) -> Scene:
        if candidate.problem:
            raise SceneError(candidate.problem)
        scene = open_candidate(candidate, self.settings, self.model)
        _footprint(scene)  # a scene without one is refused before any work is spent on it
        return scene

    def write(
        self, candidate: Candidate, scene: Scene, tables: Iterable[pa.Table], part: str, path: Path
    ) -> Result:
        footprint, crs = _footprint(scene), scene.grid.crs
        assert crs
        rows = (rows_in_lonlat(table, crs, self.version) for table in tables)
        found, extent = write_part(rows, path, part)
        return Result(
            revision=candidate.revision,
            fingerprint=scene.fingerprint,
            pixels=scene.pixel_digest(),
            datetime=scene.datetime,
            is_time_rough=scene.is_time_rough,
            footprint=shapely.to_wkt(footprint, rounding_precision=8),
            bounds=Box(*footprint.bounds).joined(extent),
            model=self.version,
            resolution=scene.grid.resolution,
            settings=self.settings.recorded(),
            part=part,
            found=found,
        )


def _footprint(scene: Scene) -> shapely.Geometry:
    assert scene.grid.crs
    return footprint_in_lonlat(scene.grid.footprint(), scene.grid.crs, scene.grid.resolution)
