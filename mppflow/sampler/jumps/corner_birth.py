"""Births at a neighbour's corner, and their deaths."""

from functools import partial

from mppflow.sampler.boxes.visiting import CORNER_BIRTH, visit_with

visit = partial(visit_with, CORNER_BIRTH)
