"""What the stages ask of whatever runs their tasks, and the simplest thing that does."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from mppflow.errors import RunError
from mppflow.progress import Progress, silent

Item = TypeVar("Item")


class Workers(Protocol):
    @property
    def count(self) -> int: ...

    @property
    def gpus(self) -> int: ...

    def map(
        self,
        function: Callable[[Item], Any],
        items: Sequence[Item],
        stage: str,
        progress: Progress = silent,
        on_gpu: bool = False,
    ) -> Iterator[tuple[Item, Any]]:
        """Each item with its result, in any order. A task may be run more than once."""


@dataclass(frozen=True)
class InProcess:
    """Threads suffice for a few cores: the network and the sampler release the interpreter lock."""

    count: int = 1
    gpus: int = 0

    def map(
        self,
        function: Callable[[Item], Any],
        items: Sequence[Item],
        stage: str,
        progress: Progress = silent,
        on_gpu: bool = False,
    ) -> Iterator[tuple[Item, Any]]:
        threads = ThreadPoolExecutor(self.count)
        alone = self.count == 1 or on_gpu or len(items) == 1
        if items:
            progress(stage, 0, len(items))
        try:
            results = map(function, items) if alone else threads.map(function, items)
            for done, pair in enumerate(zip(items, results, strict=True), 1):
                progress(stage, done, len(items))
                yield pair
        finally:
            threads.shutdown(cancel_futures=True)


def device_of(pool: Workers, wanted: str) -> str:
    """A task that asks for a resource that no worker has would wait for ever."""
    if wanted == "cpu" or pool.gpus:
        return "cpu" if wanted == "cpu" else "cuda"
    if wanted == "cuda":
        raise RunError(
            "--device cuda needs a GPU, and no worker has one: use --device cpu, install a CUDA "
            "build of torch, or start dask workers with --resources GPU=1"
        )
    return "cpu"
