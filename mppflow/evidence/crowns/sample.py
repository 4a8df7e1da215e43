"""The fixed sample of a scene from which its band and its classes are estimated."""

import numpy as np

from mppflow.evidence.crowns.tones import Patch
from mppflow.evidence.evidence import Ground
from mppflow.shapes.window import Window

PATCH = 128
ENOUGH = 24 * PATCH**2  # valid pixels
MOST_TRIED = 2048


def sample_of(ground: Ground, bounds: Window) -> list[Patch]:
    """Scattered patches that hold data. A small scene is taken whole."""
    if bounds.width * bounds.height <= ENOUGH:
        pixels, valid = ground.read(bounds)
        return [(pixels, valid)] if valid.any() else []
    columns, rows = -(-bounds.width // PATCH), -(-bounds.height // PATCH)
    order = np.random.default_rng(0).choice(columns * rows, min(columns * rows, MOST_TRIED), False)
    patches, found = [], 0
    for index in order.tolist():
        left, top = bounds.left + index % columns * PATCH, bounds.top + index // columns * PATCH
        pixels, valid = ground.read(Window(left, top, left + PATCH, top + PATCH))
        if valid.any():
            patches.append((pixels, valid))
            found += int(valid.sum())
        if found >= ENOUGH:
            break
    return patches
