"""A marina, with its boats as ellipses."""

from mppflow.simulation.marina import BLOCK, GSD, marina_block
from mppflow.simulation.place import Place

PLACE = Place(marina_block, BLOCK, GSD, "boat", "ellipse")
