"""From a scene's location to a published table: what the command and the flow share."""

import os
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mppflow.detection.devices import check_local_gpu
from mppflow.detection.options import DetectOptions
from mppflow.detection.run import DetectionRun, detect_scene
from mppflow.execution.run import Driver, FileRequest, writing_files
from mppflow.models.inference import open_scene_for
from mppflow.models.model import DEFAULT_MODEL, Model, load_model
from mppflow.models.registry import export_named
from mppflow.sampler.compiled.precompile import precompile
from mppflow.tables.formats import name_of
from mppflow.tables.partitioned import check_outside, check_partitioned_output, names_folder
from mppflow.tables.write import check_output
from mppflow.utils.failures import redact_url
from mppflow.utils.outputs import check_distinct
from mppflow.utils.storage import Location

if TYPE_CHECKING:
    from mppflow.tables.export import LabelExport

Exports = Mapping[str, Location | None]  # further files, by the name of their option


def open_detection(
    source: Any,
    model: Location | Model,
    options: DetectOptions,
    work: Location,
    aoi: Any = None,
    exports: Exports | None = None,
    output: str | None = None,
    water: Any = None,
) -> DetectionRun:
    """Open the model, the scene and the area of interest, and refuse whatever cannot work."""
    wanted = wanted_exports(exports or {})
    files = {f"the file of --{name}": location for name, location in wanted.items()}
    areas = {"the area of interest": aoi, "the water": water, "the cloud mask": options.cloud_mask}
    check_distinct({"the scene": source} | areas, {"the output": output} | files)
    model = options.applied_to(load_model(model))
    scene = open_scene_for(model, source, **options.reading)
    if aoi is not None or water is not None:
        from mppflow.tables.areas import read_aoi

        aoi, water = (None if one is None else read_aoi(one, scene.grid) for one in (aoi, water))
    detection = DetectionRun(scene, model, options, work, aoi, water=water)
    for name, location in wanted.items():
        export_named(name).check(detection, location)
    return detection


def wanted_exports(exports: Exports) -> dict[str, str]:
    """Return the locations of the exports that were asked for."""
    return {name: os.fspath(location) for name, location in exports.items() if location}


def write_exports(detection: DetectionRun, exports: Exports) -> None:
    """Write the further files of a detection that has run."""
    for name, location in wanted_exports(exports).items():
        with writing_files(location):
            export_named(name).write(detection, location)


@dataclass(frozen=True)
class DetectSummary:
    """The closing line of a detection."""

    output: str
    label: str
    count: int
    square_km: float
    seconds: float
    reused: int  # parts that an earlier run had finished
    core_seconds: dict[str, float]  # by step
    coverage: str = ""  # in words
    restriction: str = ""  # on the model's use, with its title

    def __str__(self) -> str:
        area = f"{self.square_km:,.0f}" if self.square_km >= 1000 else f"{self.square_km:.3g}"
        coverage = f"{self.coverage}, " if self.coverage else ""
        resumed = f", reusing {self.reused:,} finished parts" if self.reused else ""
        terms = f", by {self.restriction}" if self.restriction else ""
        return (
            f"{self.count:,} object{'s' * (self.count != 1)} ({self.label}) in {area} km², "
            f"{coverage}in {self.seconds:.1f} s{resumed}{terms}: {self.output}"
        )


def _restriction_of(model: Model) -> str:
    """Return the model's title and the first clause of its card's terms, if they restrict it.

    Such terms open a paragraph in bold. Every model made from this one inherits that paragraph.
    """
    for terms in re.findall(r"^\*\*(.+?)\*\*", model.card, re.M):
        if re.search(r"\bonly\b|prohibited|non-?commercial", terms, re.I):
            clause = re.split(r";|\.(?: |$)", terms)[0]
            return f"{model.title} ({clause})"
    return ""


@dataclass(frozen=True)
class DetectRequest(FileRequest[DetectionRun, DetectSummary]):
    """A detection from a scene's file to a table's file."""

    scene: str
    output: str
    model: str = DEFAULT_MODEL
    options: DetectOptions = DetectOptions()  # noqa: RUF009 (it is frozen)
    aoi: str | None = None
    exports: Exports = field(default_factory=dict)
    format: str | None = None  # a labelling tool's, in place of the table that the suffix names
    water: str | None = None

    def run(self, driver: Driver | None = None) -> DetectSummary:
        driver = driver or Driver()
        return detect_scene(self.open, self.connect, lambda run: self.publish(run, driver), driver)

    def open(self) -> DetectionRun:
        if self.format:
            self._labels(load_model(self.model)).check()
        elif names_folder(self.output):
            check_partitioned_output(self.output)
        else:
            check_output(self.output)
        if not self.scheduler:
            check_local_gpu(self.options)
        inputs = self.scene, self.model, self.options, self.work_folder, self.aoi
        run = open_detection(*inputs, self.exports, self.output, self.water)
        if names_folder(self.output) and not self.format:
            check_outside(self.output, {"--work": self.work, **wanted_exports(self.exports)})
            run.folder = self.output
        if not self.scheduler and self.options.method == "mpp" and run.model.energy.is_built_in:
            precompile(run.model.energy)
        return run

    def _labels(self, model: Model) -> "LabelExport":
        from mppflow.tables.export import LabelExport  # here, since it loads pandas

        own = model.settings
        return LabelExport(self.output, str(self.format), own.label, own.classes or (), own.shape)

    def publish(self, run: DetectionRun, driver: Driver) -> DetectSummary:
        clock = time.process_time()
        with self.publishing(run):
            write_exports(run, self.exports)
            if self.format:
                image = name_of(self.scene).name
                count = self._labels(run.model).write(run.tables(), run.scene.grid, image)
            elif run.folder:
                count = run.commit_parts()
            else:
                count = run.write(run.tables(), self.output)
        return DetectSummary(
            redact_url(self.output),
            run.model.settings.label,
            count,
            run.square_km,
            time.time() - driver.started,
            run.reused,
            {**run.seconds, "publishing": run.seconds["publishing"] + time.process_time() - clock},
            str(run.coverage or ""),
            _restriction_of(run.model),
        )
