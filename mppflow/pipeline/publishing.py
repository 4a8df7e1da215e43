"""The way from a request to its files: open, connect, run the stages, and publish."""

import glob
import os
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from mppflow.pipeline.cluster import Workers, connect
from mppflow.pipeline.stages import Run
from mppflow.pipeline.work import remove_runs
from mppflow.progress import Progress, silent
from mppflow.scenes.failures import failing_to, label_of
from mppflow.storage import filesystem, is_remote

Opened = TypeVar("Opened", bound=Run)
Told = TypeVar("Told")


@dataclass(frozen=True, kw_only=True)
class FileRequest(ABC, Generic[Opened, Told]):
    """`work`, `workers` and `scheduler` get their meaning here, for every command and flow."""

    work: str | None = None
    workers: int | None = None
    scheduler: str | None = None

    if TYPE_CHECKING:  # each request declares it, after its input

        @property
        def output(self) -> str: ...

    @abstractmethod
    def open(self) -> Opened:
        """Whatever can be refused is refused here, before any process is started."""

    @abstractmethod
    def publish(self, run: Opened, started: float, progress: Progress = silent) -> Told:
        """Write the files within `publishing`, and sum them up."""

    def run(self, progress: Progress = silent, started: float | None = None) -> Told:
        started = started or time.time()
        run = self.open()
        with self.connect(run) as pool:
            run.run(pool, progress)
        return self.publish(run, started, progress)

    def connect(self, run: Opened) -> AbstractContextManager[Workers]:
        if self.workers is None and not self.scheduler and run.is_one_chunk:
            return connect(workers=0)  # one chunk is done before a cluster has started
        return connect(self.workers, self.scheduler)

    @property
    def work_folder(self) -> str:
        """By default a hidden one beside the output."""
        folder, name = os.path.split(self.output.rstrip("/"))
        return self.work or os.path.join(folder, f".{name}.work")

    @contextmanager
    def publishing(self, run: Opened, *others: str | None) -> Iterator[None]:
        """The work is removed only once the output and the `others` stand."""
        with writing_files(self.output, *others):
            yield
        run.clean_up()
        if not self.work:  # the parts of runs with other settings are of no more use either
            remove_runs(self.work_folder)


@contextmanager
def writing_files(*locations: str | None) -> Iterator[None]:
    """Clears away what a killed run left of them, and names them in any failure."""
    outputs = [location for location in locations if location]
    for output in outputs:
        _remove_partial_files(output)
    remedy = "make room or restore access, and run again; finished work is kept"
    with failing_to(f"write {' or '.join(map(label_of, outputs))}", remedy):
        yield


def _remove_partial_files(location: str) -> None:
    """A kill while publishing leaves one, hidden, and as large as the table."""
    if not is_remote(location):
        output = Path(filesystem(location)[1])
        for partial in output.parent.glob(f".{glob.escape(output.name)}.????????.partial*"):
            with suppress(OSError):  # GDAL's formats are written in a folder
                (shutil.rmtree if partial.is_dir() else os.remove)(partial)
