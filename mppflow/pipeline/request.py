"""From a scene's location to a published table: what the command and the flow share."""

import glob
import os
import shutil
import time
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mppflow.errors import MppflowError, RunError, SettingsError
from mppflow.models.model import DEFAULT_MODEL, Model, load_model
from mppflow.models.opening import open_scene_for
from mppflow.pipeline.cluster import Workers, connect
from mppflow.pipeline.detection import WORK_PREFIX, Detection
from mppflow.pipeline.devices import local_gpus
from mppflow.pipeline.options import DetectOptions
from mppflow.pipeline.products.products import Products
from mppflow.pipeline.work import WorkFolder
from mppflow.pipeline.workers import InProcess, device_of
from mppflow.progress import Progress, silent
from mppflow.scenes.failures import cause_of, label_of
from mppflow.storage import Location, filesystem, is_remote
from mppflow.tables.writing import check_output, write_table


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
class Request:
    scene: str
    output: str
    model: str = DEFAULT_MODEL
    options: DetectOptions = DetectOptions()  # noqa: RUF009 (it is frozen)
    aoi: str | None = None
    work: str | None = None  # by default a hidden folder beside the output
    workers: int | None = None
    scheduler: str | None = None
    products: Products = Products()  # noqa: RUF009

    def run(self, progress: Progress = silent, started: float | None = None) -> Summary:
        started = started or time.time()
        detection = self.open()
        with self.connect(detection) as pool:
            detection.run(pool, progress)
        return self.publish(detection, started)

    def open(self) -> Detection:
        """Whatever can be refused is refused here, before any process is started."""
        check_output(self.output)
        for name, given in (("scene", self.scene), ("area of interest", self.aoi)):
            if given and os.path.realpath(given) == os.path.realpath(self.output):
                raise SettingsError(f"the output would replace the {name}: give another name")
        taken = {"scene": self.scene, "area of interest": self.aoi, "output": self.output}
        self.products.check_places(taken)
        if not self.scheduler:
            device_of(InProcess(gpus=local_gpus()), self.options.device)
        work = self.work or self._usual_work
        detection = open_detection(self.scene, self.model, self.options, work, self.aoi)
        self.products.check_possible(detection)
        return detection

    def connect(self, detection: Detection) -> AbstractContextManager[Workers]:
        if self.workers is None and not self.scheduler and len(detection.chunks) < 2:
            return connect(workers=0)  # one chunk is done before a cluster has started
        return connect(self.workers, self.scheduler)

    def publish(self, detection: Detection, started: float) -> Summary:
        clock = time.process_time()
        count = self._write(detection)
        detection.clean_up()
        if not self.work:
            self._remove_usual_work()
        return Summary(
            label_of(self.output),
            detection.model.settings.label,
            count,
            detection.square_km,
            time.time() - started,
            detection.reused,
            {**detection.seconds, "publishing": time.process_time() - clock},
        )

    @property
    def _usual_work(self) -> str:
        folder, name = os.path.split(self.output)
        return os.path.join(folder, f".{name}.work")

    def _write(self, detection: Detection) -> int:
        grid = detection.scene.grid
        self._remove_partial_tables()
        try:
            self.products.write(detection)
            return write_table(detection.tables(), self.output, grid.crs, grid)
        except MppflowError:
            raise
        except Exception as error:  # the errors of botocore and GDAL share no base with OSError
            raise RunError(
                f"cannot write {label_of(self.output)} ({cause_of(error)}): "
                "make room or restore access, and run again; finished work is kept"
            ) from error

    def _remove_partial_tables(self) -> None:
        """A kill while publishing leaves one, hidden, and as large as the table."""
        if not is_remote(self.output):
            output = Path(filesystem(self.output)[1])
            for partial in output.parent.glob(f".{glob.escape(output.name)}.????????.partial*"):
                with suppress(OSError):  # GDAL's formats are written in a folder
                    (shutil.rmtree if partial.is_dir() else os.remove)(partial)

    def _remove_usual_work(self) -> None:
        """The parts of runs with other settings are of no more use, now that the table stands."""
        system, path = filesystem(self._usual_work)
        with suppress(OSError):
            for entry in system.ls(path, detail=False):
                if (name := os.path.basename(entry)).startswith(WORK_PREFIX):
                    WorkFolder(f"{self._usual_work}/{name}").remove()
            if not is_remote(self._usual_work):
                os.rmdir(path)
