"""From frames' locations to finished files: what `mppflow track` does."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass

from mppflow.errors import SettingsError
from mppflow.models.model import load_model
from mppflow.pipeline.cluster import Workers, connect
from mppflow.pipeline.devices import usual_worker_count
from mppflow.pipeline.workers import InProcess
from mppflow.progress import Progress, silent
from mppflow.storage import filesystem
from mppflow.tables.formats import suffix_of
from mppflow.tables.writing import check_output
from mppflow.tracking.frames import open_frames
from mppflow.tracking.models import DEFAULT_MODEL, TrackOptions
from mppflow.tracking.tracking import Tracking
from mppflow.tracking.writing import write_tracks


@dataclass(frozen=True)
class Request:
    frames: Sequence[str]
    output: str
    options: TrackOptions
    model: str = DEFAULT_MODEL
    lines: str | None = None
    mot: str | None = None
    learn: Sequence[str] = ()
    work: str | None = None
    workers: int | None = None
    scheduler: str | None = None

    def run(self, progress: Progress = silent) -> str:
        if self.learn:
            return self._learn(progress)
        self._check_outputs()
        tracking = self._open(self.frames)
        with self._connect() as pool:
            tracking.run(pool, progress)
        count, tracks = write_tracks(tracking, self.output, self.lines, self.mot, progress)
        self._clean_up([tracking])
        return (
            f"{tracks:,} track{'s' * (tracks != 1)} of {count:,} objects "
            f"({tracking.model.settings.label}) in {len(tracking.frames):,} frames"
        )

    def _learn(self, progress: Progress) -> str:
        from mppflow.tracking.learning import check_folder, learn
        from mppflow.tracking.samples import labelled_sample, read_truth

        if self.lines or self.mot:
            raise SettingsError("--learn writes a model and no tracks: leave out --lines and --mot")
        if 1 < len(self.learn) != len(self.frames):
            raise SettingsError(
                f"--learn is given {len(self.learn)} times for {len(self.frames)} sequences: "
                "give one folder or stack for each"
            )
        name = check_folder(self.output)
        sequences = [self.frames] if len(self.learn) == 1 else [[one] for one in self.frames]
        trackings = [self._open(frames) for frames in sequences]
        truths = [read_truth(*pair) for pair in zip(self.learn, trackings, strict=True)]
        with self._connect() as pool:
            samples = [
                labelled_sample(tracking, *truth, pool, progress)
                for tracking, truth in zip(trackings, truths, strict=True)
            ]
        model, summary = learn(trackings[0].model, samples, name, self.options.seed)
        model.save(self.output)
        self._clean_up(trackings)
        return summary

    def _open(self, locations: Sequence[str]) -> Tracking:
        options, model = self.options, load_model(self.model)
        frames = open_frames(locations, options.gsd, options.bands, options.fps)
        return Tracking(frames, model, options, self.work or self._usual_work)

    def _connect(self) -> AbstractContextManager[Workers]:
        if self.workers is None and not self.scheduler:
            return nullcontext(InProcess(usual_worker_count()))
        return connect(self.workers, self.scheduler)

    def _check_outputs(self) -> None:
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

    @property
    def _usual_work(self) -> str:
        folder, name = os.path.split(self.output.rstrip("/"))
        return os.path.join(folder, f".{name}.work")

    def _clean_up(self, trackings: list[Tracking]) -> None:
        for tracking in trackings:
            tracking.work.remove()
        system, path = filesystem(self._usual_work)
        with suppress(OSError):  # with the parts of runs that were given up
            system.rm(path, recursive=True)
