"""Carrying out a request: as a Prefect flow, or without Prefect."""

import importlib
import os
from pathlib import Path
from typing import Any

from mppflow.cli.progress import progress_display
from mppflow.pipeline.publishing import FileRequest, Told


def carry_out(request: FileRequest[Any, Told], flow: str, prefect: bool, started: float) -> Told:
    """`flow` names the request's module in `mppflow.flows`."""
    with progress_display() as progress:
        if not prefect:
            return request.run(progress, started)
        request.open()  # bad input is refused in one line, before a server is started
        module = importlib.import_module(f"mppflow.flows.{flow}")
        return module.run_request(request, progress, started)


def has_prefect_api() -> bool:
    """Importing Prefect takes seconds, so it is asked only if a file of its settings is there."""
    if "PREFECT_API_URL" in os.environ:
        return bool(os.environ["PREFECT_API_URL"])
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    profiles = Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml"))
    files = (profiles, Path(".env"), Path("prefect.toml"), Path("pyproject.toml"))
    signs = (b"PREFECT_API_URL", b"[api]", b"api.url", b"[tool.prefect")
    if not any(s in path.read_bytes() for path in files if path.is_file() for s in signs):
        return False
    from mppflow.flows.servers import configured_api

    return bool(configured_api())
