"""From labelled sequences to a published model: what `mppflow track --learn` does."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from mppflow.errors import SettingsError
from mppflow.models.model import SETTINGS_FILE
from mppflow.pipeline.publishing import FileRequest
from mppflow.pipeline.stages import Run, Stage
from mppflow.pipeline.workers import Workers
from mppflow.progress import Progress, silent
from mppflow.scenes.failures import label_of
from mppflow.storage import filesystem
from mppflow.tables.formats import WRITTEN, suffix_of
from mppflow.tables.writing import check_writable
from mppflow.tracking.learning import learn
from mppflow.tracking.options import TrackOptions
from mppflow.tracking.samples import labelled_sample, read_truth
from mppflow.tracking.tracking import Tracking, open_tracking
from mppflow.training.storing import store


class Lessons(Run):
    """Sequences, each with the location of its true tracks."""

    def __init__(self, trackings: Sequence[Tracking], truths: Sequence[str]) -> None:
        self.model, self._trackings = trackings[0].model, trackings
        self._truths = [read_truth(*pair) for pair in zip(truths, trackings, strict=True)]

    @property
    def stages(self) -> Sequence[Stage]:
        return (self.label,)

    @property
    def is_one_chunk(self) -> bool:
        return all(tracking.is_one_chunk for tracking in self._trackings)

    def label(self, pool: Workers, progress: Progress = silent) -> None:
        self.samples = [
            labelled_sample(tracking, *truth, pool, progress)
            for tracking, truth in zip(self._trackings, self._truths, strict=True)
        ]

    def clean_up(self) -> None:
        for tracking in self._trackings:
            tracking.clean_up()


@dataclass(frozen=True)
class LearnRequest(FileRequest[Lessons, str]):
    frames: Sequence[str]
    output: str
    model: str
    options: TrackOptions
    truths: Sequence[str]

    def open(self) -> Lessons:
        if 1 < len(self.truths) != len(self.frames):
            raise SettingsError(
                f"--learn is given {len(self.truths)} times for {len(self.frames)} sequences: "
                "give one folder or stack for each"
            )
        _check_folder(self.output)
        sequences = [self.frames] if len(self.truths) == 1 else self.frames
        opened = [open_tracking(s, self.model, self.options, self.work_folder) for s in sequences]
        return Lessons(opened, self.truths)

    def publish(self, run: Lessons, started: float, progress: Progress = silent) -> str:
        folder = PurePosixPath(filesystem(self.output)[1]).name
        name = re.sub(r"[^\w.-]+", "-", folder).lstrip(".-") or "movers"
        model, account = learn(run.model, run.samples, name, self.options.seed)
        with self.publishing(run):
            store(model, self.output)
        return f"{account}, in {time.time() - started:.1f} s: {label_of(self.output)}"


def _check_folder(folder: str) -> None:
    system, path = filesystem(folder)
    if suffix_of(folder) in WRITTEN or system.isfile(path):
        raise SettingsError(f"{folder} names a file: with --learn, -o is the new model's folder")
    if system.isdir(path) and system.ls(path) and not system.exists(f"{path}/{SETTINGS_FILE}"):
        raise SettingsError(f"{folder} holds other files than a model's: name a new folder")
    check_writable(f"{folder.rstrip('/')}/{SETTINGS_FILE}")
