"""Compilation with numba, and its cache on disk."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Inner functions allocate nothing, so they can do without reference counts: the main cost of
# passing arrays about.
_INNER = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}
# Slots are converted to this, or numba would compile a routine once for each kind of integer.
wide: Callable[[int], int] = numpy.int64  # type: ignore[assignment]
_NEVER_COMPILED = ("energy.py", "tensors.py", "compiled.py", "peaks.py")


def _cache_folder() -> str:
    """Keyed on all compiled sources, since numba sees changes to the caller's file only."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for pattern in ("shapes/marks.py", "shapes/window.py", "energy/**/*.py", "sampler/*.py"):
        for path in sorted(package.glob(pattern)):
            if path.name not in _NEVER_COMPILED:
                digest.update(path.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("NUMBA_CACHE_DIR") or os.path.join(home, "mppflow")
    return os.path.join(root, digest.hexdigest()[:16])


CACHE_FOLDER = _cache_folder()


def kernel(function: Function) -> Function:
    """An entry point: callable from Python, cached on disk, and free of the interpreter lock."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, CACHE_FOLDER  # type: ignore[attr-defined]
    try:
        return numba.njit(cache=True, nogil=True, _nrt=True, **_OPTIONS)(function)  # type: ignore[call-overload]
    finally:
        numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]


def routine(function: Function) -> Function:
    """A function that only compiled code calls."""
    return numba.njit(**_INNER)(function)  # type: ignore[call-overload]


def inline(function: Function) -> Function:
    """A small routine, which is merged into its callers."""
    return numba.njit(forceinline=True, **_INNER)(function)  # type: ignore[call-overload]


def vectorised(function: Function) -> Function:
    """A routine whose loops may be reordered to suit the processor. It must never meet a NaN."""
    liberties = {"reassoc", "nsz", "nnan", "arcp", "contract"}
    return numba.njit(fastmath=liberties, **_INNER)(function)  # type: ignore[call-overload]


def formula(function: Function) -> Function:
    """Arithmetic written once: compiled for numbers, and run as it stands on torch tensors."""
    return numba.extending.register_jitable(forceinline=True, error_model="numpy")(function)
