"""Move the wall between two rectangles."""

from functools import partial

from mppflow.sampler.boxes.visiting import SHARED_SIDE, visit_with

visit = partial(visit_with, SHARED_SIDE)
