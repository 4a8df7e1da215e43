"""Commands as processes, for the checks that are too slow for the test suite."""

import os
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

MPPFLOW = [sys.executable, "-m", "mppflow"]
PATIENCE = 900  # seconds
MARK = {"MPPFLOW_CHECK": uuid.uuid4().hex}  # inherited, so that orphans can be found


@contextmanager
def started(command: list, log: Path, **variables: str) -> Iterator[subprocess.Popen]:
    """In the log's folder, and in a session of its own, as under a terminal."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")}
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            env=inherited | MARK | {"PREFECT_HOME": str(log.parent / ".prefect")} | variables,
            cwd=log.parent,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield process
    except BaseException:
        print(log.read_text(), file=sys.stderr)
        raise
    finally:
        process.terminate()
        process.wait(PATIENCE)


def descendants() -> list[psutil.Process]:
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if MARK.items() <= process.environ().items():
                found.append(process)
    return found


def until(condition: Callable[[], object], patience: float = PATIENCE) -> None:
    deadline = time.monotonic() + patience
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"still running: {[each.cmdline() for each in descendants()]}")
        time.sleep(0.5)


def check(holds: object, claim: str) -> None:
    if not holds:
        raise AssertionError(f"not so: {claim}")
    print(f"ok: {claim}", flush=True)
