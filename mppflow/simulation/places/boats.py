"""The same marina as `harbour`, with its boats as rectangles."""

from mppflow.simulation.places import harbour

PLACE = harbour.PLACE._replace(shape="rectangle")
