"""Move the joint of two segments."""

from functools import partial

from mppflow.sampler.boxes.visiting import SHARED_END, visit_with

visit = partial(visit_with, SHARED_END)
