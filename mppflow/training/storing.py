"""Where a fitted model goes, and what becomes of one that was there."""

import logging
import os
from contextlib import suppress
from pathlib import Path

from mppflow.errors import ModelError, SettingsError
from mppflow.models.model import (
    CARD_FILE,
    SETTINGS_FILE,
    SURROUNDINGS_FILE,
    WEIGHTS_FILE,
    Model,
    load_model,
)
from mppflow.storage import filesystem, is_remote

PREVIOUS = "previous"


def store(model: Model, output: str) -> None:
    """A model that is replaced may be hours of training, so it is kept."""
    root = output.rstrip("/")
    with suppress(ModelError):  # none is there, or a damaged one
        before = load_model(f"{root}/{SETTINGS_FILE}")
        if before.key != model.key:
            _save_over(before, f"{root}/{PREVIOUS}")
            message = "%s held another model, which is now in %s/%s"
            logging.getLogger(__name__).warning(message, root, root, PREVIOUS)
    _save_over(model, root)


def _save_over(model: Model, folder: str) -> None:
    model.save(folder)
    if not model.settings.surroundings:
        system, path = filesystem(f"{folder}/{SURROUNDINGS_FILE}")
        with suppress(OSError):  # if it stays, nothing reads it
            system.rm_file(path)


def check_output(output: str) -> None:
    system, path = filesystem(output)
    if system.isfile(path):
        raise SettingsError(f"{output} is a file, and a model is a folder: choose another -o")
    is_model = any(system.exists(f"{path}/{name}") for name in (WEIGHTS_FILE, SETTINGS_FILE))
    if system.exists(f"{path}/{CARD_FILE}") and not is_model:
        raise SettingsError(
            f"{output} is no model, and its {CARD_FILE} would be overwritten: choose another -o"
        )
    if not is_remote(output):
        nearest = next(folder for folder in (Path(path), *Path(path).parents) if folder.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise SettingsError(f"nothing can be written in {nearest}: choose another -o")
