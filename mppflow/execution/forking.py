"""Starting a worker as a copy of the command's process, which spares it a second of imports."""

import ctypes
import gc
import os
import platform
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

_MALLOC_PARAMETERS = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_MMAP_THRESHOLD_": -3}  # of malloc.h
_is_prepared = False


def prepare_to_fork() -> None:
    """Allow this process to be copied. Call it before numpy is imported, which starts threads."""
    global _is_prepared
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _is_prepared = True


def may_fork() -> bool:
    """Tell whether a copy is safe: no other thread runs, which could hold a lock for ever in it.

    pyarrow's allocator has a thread, and looks after its own locks.
    """
    if _is_prepared and platform.libc_ver()[0] == "glibc" and "torch" not in sys.modules:
        with suppress(OSError):
            names = [(task / "comm").read_text() for task in Path("/proc/self/task").iterdir()]
            return sum(not name.startswith("jemalloc") for name in names) == 1
    return False


class Fork:
    """A copy of this process that runs `main`, as a `Popen` with two pipes in a group of its own.

    `defaults` are for variables that are not set. It closes the `inherited` pipes of other copies.
    """

    def __init__(
        self,
        main: Callable[[], None],
        defaults: Mapping[str, str],
        stderr: IO[bytes] | None,
        inherited: Sequence[IO[bytes]],
    ) -> None:
        (its_input, our_output), (our_input, its_output) = os.pipe(), os.pipe()
        self.stdin, self.stdout = os.fdopen(our_output, "wb", 0), os.fdopen(our_input, "rb", 0)
        self.returncode: int | None = None
        self._waiting = threading.Lock()
        try:
            self._pid = os.fork()
            if not self._pid:
                streams = its_input, its_output, stderr.fileno() if stderr else 2
                _run_copy(main, defaults, streams, (*inherited, self.stdin, self.stdout))
        finally:
            os.close(its_input)
            os.close(its_output)

    def kill(self) -> None:
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)

    def wait(self) -> None:
        with self._waiting:
            if self.returncode is None:
                self.returncode = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])


def _run_copy(
    main: Callable[[], None],
    defaults: Mapping[str, str],
    streams: Sequence[int],
    pipes: Sequence[IO[bytes]],
) -> None:
    """Make the copy like a new process, and run `main`. It never returns to the parent's code."""
    try:
        os.setpgid(0, 0)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        gc.freeze()  # collections would write to every shared page
        for pipe in pipes:
            pipe.close()
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
        for stream in streams[:2]:
            os.close(stream)
        for name, value in defaults.items():
            if name in _MALLOC_PARAMETERS and name not in os.environ:  # malloc has read its own
                ctypes.CDLL(None).mallopt(_MALLOC_PARAMETERS[name], int(value))
            os.environ.setdefault(name, value)
        main()
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)
