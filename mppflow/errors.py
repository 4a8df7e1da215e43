"""The failures that a user can mend. Each message is one line: the cause, then the remedy."""

import difflib
from collections.abc import Iterable


class MppflowError(Exception):
    """Root of every failure that mppflow reports to its user."""


class SceneError(MppflowError):
    """An image cannot be opened, read or used."""


class NoScaleError(SceneError):
    """Nothing says how large an image's pixels are."""


class TableError(MppflowError):
    """A table, label file or area of interest cannot be read or written."""


class CatalogError(MppflowError):
    """A catalogue is missing, damaged, from a later release, or lacks what was asked for."""


class ModelError(MppflowError):
    """A model is unknown, damaged or from a later release."""


class TermError(ModelError, ValueError):
    """A term of the user's own is declared or weighted wrongly."""


class SettingsError(MppflowError):
    """An option or a setting is misspelt, out of range or at odds with another."""


class RunError(MppflowError):
    """A cluster, a disk or a server failed during a run."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name."""
    names = sorted(known)
    close = difflib.get_close_matches(word.lower(), names, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(names)}"
