"""Driving a detection or a tracking: open, connect to workers, run the stages, and publish."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from mppflow.execution.checkpoints import remove_runs
from mppflow.execution.cluster import connect
from mppflow.execution.executor import Executor
from mppflow.utils.failures import writing_results
from mppflow.utils.progress import Progress, silent
from mppflow.utils.storage import remove_partial_files

Stage = Callable[[Executor, Progress], None]
Connect = Callable[[], AbstractContextManager[Executor]]
Result = TypeVar("Result")


class Connection(ExitStack):
    """Workers that are connected when first needed, and afresh after a failure."""

    def __init__(self, connect: Connect) -> None:
        super().__init__()
        self._connect = connect
        self._pool: Executor | None = None

    def run(self, work: Callable[[Executor], Result]) -> Result:
        if self._pool is None:
            self._pool = self.enter_context(self._connect())
        try:
            return work(self._pool)
        except Exception:
            self._pool = None
            self.close()
            raise


def _call(name: str, work: Callable[..., Result], *arguments: Any) -> Result:
    return work(*arguments)


@dataclass(frozen=True)
class Driver:
    """How the steps of a run are carried out: by plain calls, or as the tasks of a flow."""

    progress: Progress = silent
    started: float = field(default_factory=time.time)
    step: Callable[..., Any] = _call  # step(name, work, *arguments) returns work(*arguments)

    @contextmanager
    def connected(self, connect: Connect) -> Iterator[Callable[[Stage], None]]:
        """Yield a function that runs one stage on the workers."""
        with Connection(connect) as connection:
            yield lambda stage: self.step(
                stage.__name__, connection.run, lambda pool: stage(pool, self.progress)
            )


class Run(ABC):
    """The state of a detection or a tracking. Its stages resume from their checkpoints."""

    uses_gpus = False  # whether it would, if its workers had any

    @property
    @abstractmethod
    def is_one_chunk(self) -> bool: ...

    @abstractmethod
    def clean_up(self) -> None:
        """Remove the checkpoints."""


RunT = TypeVar("RunT", bound=Run)
SummaryT = TypeVar("SummaryT")


def drive(
    open_run: Callable[[], Any],
    connect: Callable[[Any], AbstractContextManager[Executor]],
    publish: Callable[[Any], Result],
    driver: Driver,
) -> Result:
    """Open a run, take it through the `stages` that it lists, and publish it."""
    run = driver.step("open", open_run)
    with driver.connected(partial(connect, run)) as on_workers:
        for stage in run.stages:
            on_workers(stage)
    return driver.step("publish", publish, run)


@dataclass(frozen=True, kw_only=True)
class FileRequest(ABC, Generic[RunT, SummaryT]):
    """A run that ends in files, as commands and flows ask for it.

    `work` is the folder of its checkpoints. `workers` starts local processes, and `scheduler` uses
    a dask cluster instead.
    """

    work: str | None = None
    workers: int | None = None
    scheduler: str | None = None

    if TYPE_CHECKING:  # each request declares it, after its input

        @property
        def output(self) -> str: ...

    @abstractmethod
    def open(self) -> RunT:
        """Check the inputs and return the run, before any process is started."""

    @abstractmethod
    def publish(self, run: RunT, driver: Driver) -> SummaryT:
        """Write the files within `publishing`, and sum them up."""

    def run(self, driver: Driver | None = None) -> SummaryT:
        """Open, run the stages, and publish."""
        driver = driver or Driver()
        return drive(self.open, self.connect, lambda run: self.publish(run, driver), driver)

    def connect(self, run: RunT) -> AbstractContextManager[Executor]:
        if self.workers is None and not self.scheduler and run.is_one_chunk:
            return connect(0, use_gpus=run.uses_gpus)  # it is done before a cluster has started
        return connect(self.workers, self.scheduler, run.uses_gpus)

    @property
    def work_folder(self) -> str:
        """The folder of the checkpoints, by default a hidden one beside the output."""
        folder, name = os.path.split(self.output.rstrip("/"))
        return self.work or os.path.join(folder, f".{name}.work")

    @contextmanager
    def publishing(self, run: RunT, *others: str | None) -> Iterator[None]:
        """Wrap the writing of the output and the `others`, then remove the checkpoints."""
        with writing_files(self.output, *others):
            yield
        run.clean_up()
        if not self.work:  # the parts of runs with other settings are of no more use either
            remove_runs(self.work_folder)


@contextmanager
def writing_files(*locations: str | None) -> Iterator[None]:
    """Remove partial files that a killed run left of `locations`, and name them in any failure."""
    outputs = [location for location in locations if location]
    for output in outputs:
        remove_partial_files(output)
    with writing_results(*outputs):
        yield
