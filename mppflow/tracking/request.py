"""From frames' locations to published tracks: what the command and the flow share."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass

from mppflow.errors import SettingsError
from mppflow.pipeline.publishing import FileRequest
from mppflow.progress import Progress, silent
from mppflow.scenes.failures import label_of
from mppflow.tables.formats import suffix_of
from mppflow.tables.writing import check_output
from mppflow.tracking.options import TrackOptions
from mppflow.tracking.tracking import Tracking, open_tracking
from mppflow.tracking.writing import write_tracks


@dataclass(frozen=True)
class TrackSummary:
    output: str
    label: str
    count: int  # of objects
    tracks: int
    frames: int
    seconds: float

    def __str__(self) -> str:
        return (
            f"{self.tracks:,} track{'s' * (self.tracks != 1)} of {self.count:,} objects "
            f"({self.label}) in {self.frames:,} frames, in {self.seconds:.1f} s: {self.output}"
        )


@dataclass(frozen=True)
class TrackRequest(FileRequest[Tracking, TrackSummary]):
    frames: Sequence[str]
    output: str
    model: str
    options: TrackOptions
    lines: str | None = None
    mot: str | None = None

    def open(self) -> Tracking:
        outputs = [name for name in (self.output, self.lines, self.mot) if name]
        if self.mot and suffix_of(self.mot) not in (".txt", ".csv"):
            raise SettingsError(
                f"--mot {self.mot} is not the name of a text file: use .txt or .csv"
            )
        if self.lines and suffix_of(self.lines) == ".txt":
            raise SettingsError(f"DOTA text, as {self.lines}, holds no lines: use .gpkg or .csv")
        if len(set(map(os.path.realpath, outputs))) < len(outputs):
            raise SettingsError("-o, --lines and --mot name one file twice: give each its own")
        for output in outputs:
            check_output(output)
        return open_tracking(self.frames, self.model, self.options, self.work_folder)

    def publish(self, run: Tracking, started: float, progress: Progress = silent) -> TrackSummary:
        with self.publishing(run, self.lines, self.mot):
            count, tracks = write_tracks(run, self.output, self.lines, self.mot, progress)
        label, seconds = run.model.settings.label, time.time() - started
        return TrackSummary(label_of(self.output), label, count, tracks, len(run.frames), seconds)
