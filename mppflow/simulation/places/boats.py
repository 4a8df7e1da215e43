"""The same marina as `harbour`."""

from mppflow.simulation.places import harbour

PLACE = harbour.PLACE
