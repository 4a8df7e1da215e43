"""From a scene's location to a published table: what the command and the flow share."""

import os
import time
from dataclasses import dataclass
from typing import Any

from mppflow.errors import SettingsError
from mppflow.models.model import DEFAULT_MODEL, Model, load_model
from mppflow.models.opening import open_scene_for
from mppflow.pipeline.detection import Detection
from mppflow.pipeline.devices import local_gpus
from mppflow.pipeline.options import DetectOptions
from mppflow.pipeline.products.products import Products
from mppflow.pipeline.publishing import FileRequest
from mppflow.pipeline.workers import InProcess, device_of
from mppflow.progress import Progress, silent
from mppflow.scenes.failures import label_of
from mppflow.storage import Location
from mppflow.tables.writing import check_output


def open_detection(
    source: Any, model: Location | Model, options: DetectOptions, work: Location, aoi: Any = None
) -> Detection:
    model = options.applied_to(load_model(model))
    scene = open_scene_for(model, source, gsd=options.gsd, bands=options.bands)
    if aoi is not None:
        from mppflow.tables.aoi import read_aoi

        aoi = read_aoi(aoi, scene.grid)
    return Detection(scene, model, options, work, aoi)


@dataclass(frozen=True)
class Summary:
    output: str
    label: str
    count: int
    square_km: float
    seconds: float
    reused: int  # parts that an earlier run had finished
    core_seconds: dict[str, float]  # by step

    def __str__(self) -> str:
        area = f"{self.square_km:,.0f}" if self.square_km >= 1000 else f"{self.square_km:.3g}"
        resumed = f", reusing {self.reused:,} finished parts" if self.reused else ""
        return (
            f"{self.count:,} object{'s' * (self.count != 1)} ({self.label}) in {area} km², "
            f"in {self.seconds:.1f} s{resumed}: {self.output}"
        )


@dataclass(frozen=True)
class Request(FileRequest[Detection, Summary]):
    scene: str
    output: str
    model: str = DEFAULT_MODEL
    options: DetectOptions = DetectOptions()  # noqa: RUF009 (it is frozen)
    aoi: str | None = None
    products: Products = Products()  # noqa: RUF009

    def open(self) -> Detection:
        check_output(self.output)
        for name, given in (("scene", self.scene), ("area of interest", self.aoi)):
            if given and os.path.realpath(given) == os.path.realpath(self.output):
                raise SettingsError(f"the output would replace the {name}: give another name")
        self.products.check_places(self.scene, self.aoi, self.output)
        if not self.scheduler:
            device_of(InProcess(gpus=local_gpus()), self.options.device)
        detection = open_detection(self.scene, self.model, self.options, self.work_folder, self.aoi)
        self.products.check_possible(detection)
        return detection

    def publish(self, run: Detection, started: float, progress: Progress = silent) -> Summary:
        clock = time.process_time()
        with self.publishing(run):
            self.products.write(run)
            count = run.write(run.tables(), self.output)
        return Summary(
            label_of(self.output),
            run.model.settings.label,
            count,
            run.square_km,
            time.time() - started,
            run.reused,
            {**run.seconds, "publishing": time.process_time() - clock},
        )
