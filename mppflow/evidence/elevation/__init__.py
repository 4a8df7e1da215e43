"""Buildings in a surface model: the terrain under it, and probes for roofs and walls."""

from mppflow.evidence.elevation.settings import Elevation

EVIDENCE = Elevation
