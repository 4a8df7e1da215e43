"""Following a cluster's size, and giving up on one that stays without fit workers."""

import os
import time
from collections.abc import Callable

from mppflow.errors import RunError, SettingsError

SECONDS_BETWEEN_CHECKS = 5
PATIENCE_VARIABLE, USUAL_PATIENCE = "MPPFLOW_WORKER_WAIT", 600


class Staffing:
    def __init__(self, count_threads: Callable[[], int], on_gpu: bool) -> None:
        self._count_threads, self._kind = count_threads, "GPU worker" if on_gpu else "worker"
        self._threads, self._checked, self._last_staffed = 0, -float("inf"), time.monotonic()
        try:
            self._patience = float(given := os.environ.get(PATIENCE_VARIABLE) or USUAL_PATIENCE)
        except ValueError:
            raise SettingsError(f"{PATIENCE_VARIABLE} is '{given}': give seconds") from None

    def threads(self) -> int:
        if (now := time.monotonic()) - self._checked > SECONDS_BETWEEN_CHECKS:
            self._checked, self._threads = now, self._count_threads()
            self._last_staffed = now if self._threads else self._last_staffed
            if now - self._last_staffed > self._patience:
                raise RunError(
                    f"the scheduler has had no {self._kind} for {self._patience:g} s: "
                    f"start some, or raise {PATIENCE_VARIABLE}; finished work is kept"
                )
        # An adaptive cluster starts workers only once it sees tasks.
        return max(self._threads, 2)
