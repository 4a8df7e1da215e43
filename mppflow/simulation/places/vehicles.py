"""A town with vehicles."""

from mppflow.simulation.place import Place
from mppflow.simulation.town import BLOCK, GSD, town_block

PLACE = Place(town_block, BLOCK, GSD, "vehicle", "rectangle")
