"""Progress on standard error: bars on a terminal, a few plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from rich.console import Console
from rich.progress import MofNCompleteColumn, TaskID
from rich.progress import Progress as Bars

from mppflow.progress import Progress

SECONDS_BETWEEN_LINES = 15


@contextmanager
def progress_display() -> Iterator[Progress]:
    console = Console(stderr=True)
    bars = Bars(*Bars.get_default_columns(), MofNCompleteColumn(), console=console)
    tasks: dict[str, TaskID] = {}
    last_line = time.monotonic()

    def show_bar(stage: str, done: int, total: int) -> None:
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage)
        bars.update(tasks[stage], completed=done, total=total)
        bars.start()

    def show_line(stage: str, done: int, total: int) -> None:
        nonlocal last_line
        if done == total or time.monotonic() - last_line > SECONDS_BETWEEN_LINES:
            console.print(f"{stage}: {done}/{total}", highlight=False, markup=False)
            last_line = time.monotonic()

    try:
        with _announcing_compilation(console):
            yield show_bar if console.is_terminal else show_line
    finally:
        if tasks:
            bars.stop()


def _announcing_compilation(console: Console) -> AbstractContextManager[object]:
    if "numba" not in sys.modules:  # this command compiles nothing, and need not load it
        return nullcontext()
    from numba.core import event

    class Announcer(event.Listener):
        has_spoken = False

        def on_start(self, event: object) -> None:
            if not self.has_spoken:
                self.has_spoken = True
                console.print("compiling for this model: once, in up to a minute", highlight=False)

        def on_end(self, event: object) -> None:
            pass

    return event.install_listener("numba:compile", Announcer())
