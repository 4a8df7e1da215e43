"""What a detection and a tracking have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from mppflow.models.model import Model
from mppflow.pipeline.workers import Workers
from mppflow.progress import Progress, silent

Stage = Callable[[Workers, Progress], None]


class Run(ABC):
    """Stages, each of which resumes from the parts in a work folder."""

    model: Model

    @property
    @abstractmethod
    def stages(self) -> Sequence[Stage]:
        """In order. A flow makes each a task of the same name."""

    @property
    @abstractmethod
    def is_one_chunk(self) -> bool: ...

    @abstractmethod
    def clean_up(self) -> None:
        """Remove the parts."""

    def run(self, pool: Workers, progress: Progress = silent) -> None:
        for stage in self.stages:
            stage(pool, progress)
