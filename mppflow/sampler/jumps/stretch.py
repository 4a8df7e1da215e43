"""Move one side of a rectangle, turn it or slide it."""

from functools import partial

from mppflow.sampler.boxes.visiting import STRETCH, visit_with

visit = partial(visit_with, STRETCH)
