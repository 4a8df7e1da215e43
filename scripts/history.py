"""The earlier weights from which the recipes go on."""

import io
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def extract_model(name: str, commit: str, folder: Path) -> None:
    """Write a built-in model, as it was at a commit, into `folder`."""
    place = f"{commit}:mppflow/models/builtin/{name}"
    archive = subprocess.check_output(["git", "archive", place], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
